"""Dictionaries and ARPA files as their own tools write them; spelling rules and maps of phones."""

import itertools

import pytest
import soundfile
from support import say, write

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.language.arpa import read_arpa
from hybrid.language.lexicon import Lexicon, read_lexicons


def entries(*sources):
    found = read_lexicons(sources).entries
    return {word: " ".join(ways[0]) for word, ways in found.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ice\t1\t0\t2\t1\tAY S\nup\t0.9\t0.1\t1.0\t1.05\tAH P", {"ice": "AY S", "up": "AH P"}),
        ("ice 1 0 2 1 AY S\nup AH P", {"ice": "AY S", "up": "AH P"}),
        ("ice\tAY\tS", {"ice": "AY S"}),
        ("eux 2\noeuf 9 f\npeu p 2", {"eux": "2", "oeuf": "9 f", "peu": "p 2"}),
        ("oeuf 1 9 f\npeu 0.5 p 2", {"oeuf": "9 f", "peu": "p 2"}),
        ('My words\n"ice","AY S","cold"\nup,AH P', {"ice": "AY S", "up": "AH P"}),
        ("Sheet 1\nNo;Phones;Word\n1;AY S;ice\n;;\n2;AY;I", {"ice": "AY S", "i": "AY"}),
        ("ice 0,5 AY S\nup 0,5 AH P", {"ice": "AY S", "up": "AH P"}),
        ("a 12 5\nb 7 3 3", {"a": "12 5", "b": "7 3 3"}),
    ],
)
def test_columns_of_numbers(text, expected, tmp_path):
    assert entries(write(tmp_path / "a.dict", text)) == expected


def test_a_phrase_costs_no_word(tmp_path, caplog):
    path = write(tmp_path / "a.tsv", "one\tW AH N\ntwo years\tT UW Y IH R Z")
    assert entries(path) == {"one": "W AH N"}
    assert "two years" in caplog.text


def test_other_phones_never_cost_a_known_word(phones, tmp_path, caplog):
    samples = say("one two six").samples
    ipa = write(tmp_path / "ipa.dict", "one\tw ʌ n\ntwo\t/ˈtʰuː/\nsix\ts ɪ k s")
    with pytest.raises(HybridError, match=r"in IPA.*ɪ, ʌ.*--lexicon ipa"):
        phones.configure(lexicon=ipa)
    assert entries(ipa, "ipa") == {"one": "W AH N", "two": "T UW", "six": "S IH K S"}
    lower = write(tmp_path / "lower.dict", "one w ah1 n\ntwo t uw\nsix s q k s")
    for lexicon in [ipa, "ipa"], lower:
        assert phones.configure(lexicon=lexicon).recognize(samples, 8000).text == "one two six"
    assert "own pronunciations of six, since it lacks the phones q" in caplog.text


def test_a_map_of_phones(tmp_path):
    own = write(tmp_path / "a.dict", "tsa ts a\nxu x u\nqi q i")
    with pytest.raises(HybridError, match="no mapping: i, q, u, x;"):
        entries(own, write(tmp_path / "a.map", "ts -> T S\na\tAA"))
    added = write(tmp_path / "b.map", "# mine\nq,K\nx -")
    assert entries(own, "ipa", added) == {"tsa": "T S AA", "xu": "UW", "qi": "K IY"}


def test_spelling_rules(tmp_path):
    rules = write(tmp_path / "a.rules", "# digraphs\nNg\nmb\nngw -> ng w\nh -\n\u0301 -\n' ʔ")
    lexicon = read_lexicons([write(tmp_path / "a.dict", "mba b a"), rules])
    spoken = [" ".join(lexicon.lookup(word)[0]) for word in ("ngámbà", "ngwa", "ha'a", "mba")]
    assert spoken == ["ng a mb à", "ng w a", "a ʔ a", "b a"]


def test_an_unknown_word_in_capitals_can_be_said_by_its_letters(english, tmp_path, run):
    notes = write(tmp_path / "a.txt", "The NHX bought a GQU and a ZQAF for Zorblat.")
    printed = run("pronounce", notes, "--model", "english").out.splitlines()
    assert {"nhx EH N EY CH EH K S", "gqu JH IY K Y UW Y UW", "zqaf Z IY K Y UW EY EH F"} < set(
        printed
    )
    assert sum(line.startswith(("nhx", "zorblat")) for line in printed) == 2
    small = english.configure(grammar=write(tmp_path / "a.arpa", arpa("i had")))
    assert " ".join(small.configure(text=notes).guessed["nhx"]) == "EH N EY CH EH K S"


def arpa(sentence, preamble=""):
    """It allows only that sentence."""
    words = ["<s>", *sentence.split(), "</s>"]
    unigrams = "".join(f"-1\t{word}\t-99\n" for word in dict.fromkeys(words))
    bigrams = "".join(f"0\t{one} {other}\n" for one, other in itertools.pairwise(words))
    return f"{preamble}\\data\\\n\\1-grams:\n{unigrams}\n\\2-grams:\n{bigrams}\\end\\\n"


@pytest.mark.parametrize(
    "text",
    [
        arpa("one two", "The layout:\n\\1-grams:\np word\n\\2-grams:\np word word\n\\end\\\n"),
        arpa("one two ."),
        arpa("“ one , two ! ”"),
        arpa("-pau- one ++NOISE++ two <sil>"),
    ],
    ids=["notes", "full stop", "other signs", "fillers"],
)
def test_arpa_files_give_only_words(text, phones, tmp_path):
    path = write(tmp_path / "a.lm", text)
    assert read_arpa(path).spoken_words == ["one", "two"]
    assert phones.configure(grammar=path).recognize(say("one two").samples, 8000).text == "one two"


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"mmap lm http://kheafield.com/code format version 5\n\0", "KenLM's binary.*ARPA"),
        (b"Trie Language Model\3\xff", "Sphinx's binary.*sphinx_lm_convert"),
        (b"\x11\0\0\0Darpa Trigram LM\0", "Sphinx's DMP"),
        (b"\xd6\xfd\xb2\x7e\6\0", "OpenFst"),
    ],
)
def test_a_binary_model_is_named(start, message, phones, tmp_path):
    (tmp_path / "lm.bin").write_bytes(start)
    with pytest.raises(HybridError, match=message):
        phones.configure(grammar=tmp_path / "lm.bin")


def test_a_word_is_given_as_its_text_spells_it(phones, tmp_path):
    hybrid.language_model(write(tmp_path / "a.txt", "One Sixß."), tmp_path / "a.arpa")
    lexicon = write(tmp_path / "a.dict", "SIXSS S IH K S")
    model = phones.configure(lexicon=lexicon, grammar=tmp_path / "a.arpa")
    assert model.recognize(say("one six").samples, 8000).text == "one sixß"


def test_the_keys_of_a_model_of_format_2_still_match():
    spellings = {"strasse": "Straße", "δρόμοσ": "δρόμος", "işık": "Işık", "ilik": "ilik"}
    lexicon = Lexicon({key: [(key,)] for key in spellings}, spellings)
    found = [lexicon.lookup(word) for word in hybrid.words_of("Straße δρόμος Işık ılık")]
    assert found == [[("strasse",)], [("δρόμοσ",)], [("işık",)], []]


def test_training_keeps_all_of_a_large_dictionary(sentences, tmp_path):
    filler = "".join(f"w{number:x}x W AH N\n" for number in range(5001))
    path = write(tmp_path / "a.dict", f"{sentences.lexicon.read_text()}{filler}zzz S IH K S\n")
    quick = {"training.iterations": 2, "gmm.mixtures": 1, "lexicon.guess": False}
    hybrid.train(sentences.train, tmp_path / "m", emission="gmm", lexicon=path, settings=quick)
    soundfile.write(tmp_path / "a.wav", say("six").samples, 8000)
    (word,) = Recognizer.load(tmp_path / "m").align(tmp_path / "a.wav", "zzz").words
    assert [one.phone for one in word.phones] == ["S", "IH", "K", "S"]
