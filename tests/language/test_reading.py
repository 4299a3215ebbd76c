"""Text as people have it: keys and spellings, languages, signs, and files that are no prose."""

import csv
import random
import unicodedata

import pytest
from support import eaf, textgrid, write

import hybrid
from hybrid import HybridError
from hybrid.data.texts import read_texts
from hybrid.decoding.alignment.script import script_of
from hybrid.evaluation.normalising import normalised
from hybrid.language.conventions import conventions_of
from hybrid.language.lexicon import Lexicon
from hybrid.training.corpus.inventory import as_said


def words_in(path, **options):
    text = read_texts(path, **options)
    return " ".join(text.vocabulary[token] for token in text.tokens if token > 1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Die Maße der Masse sind groß.", "die maße der masse sind groß"),
        ("Ο ΔΡΌΜΟΣ, ο δρόμος.", "ο δρόμος ο δρόμος"),
        ("kʷa kwa ma⁵⁵ ma³⁵ น้ำ ﬁn Ａb", "kʷa kwa ma⁵⁵ ma³⁵ น้ำ fin ab"),
        ("Irmak soğuk. Işık İnce, sık sik.", "ırmak soğuk ışık ince sık sik"),
        ("KIRMIZI BİR IRMAK", "kırmızı bir ırmak"),
        ("I think I met Erdoğan in Italy.", "i think i met erdoğan in italy"),
        ("Het is 7 uur. Er was 1 klant.", "het is 7 uur er was 1 klant"),
        ("Was kosten 3 Äpfel?", "was kosten 3 äpfel"),
        ("Ik heb 3 meetings today gehad.", "ik heb 3 meetings today gehad"),
        ("Ik zag The Thing 3 keer.", "ik zag the thing 3 keer"),
        ("Bring 3 apples.", "bring three apples"),
        ("They paid $5 million.", "they paid five million dollars"),
        (">> ♪ They ran ♪\n- away.😀👍🏽 ❤️ ===", "they ran away"),
        ("ANNA: Well [laughs] yes (inaudible) <noise>", "well yes"),
        ("anak-anak itu می‌روم", "anak-anak itu می‌روم"),
        ("今天 天气 很 好", "今天 天气 很 好"),
    ],
)
def test_prose(text, words, tmp_path):
    assert words_in(write(tmp_path / "a.txt", text)) == words


def test_a_named_language(tmp_path):
    path = write(tmp_path / "a.txt", "Er was 1 klant met 25 appels")
    assert words_in(path, language="nl-BE") == "er was een klant met vijfentwintig appels"
    assert words_in(path, language="mdw") == "er was 1 klant met 25 appels"
    assert words_in(write(path, "Irmak"), language="tr") == "ırmak"
    with pytest.raises(HybridError, match="must be a code"):
        hybrid.language_model(path, tmp_path / "a.arpa", language="Dutch")


def test_text_without_spaces(tmp_path, caplog):
    path = write(tmp_path / "a.txt", "今天天气好。\n我们用GPU。")
    assert words_in(path) == "今 天 天 气 好 我 们 用 gpu"
    assert "no spaces" in caplog.text
    lexicon = Lexicon({word: [("A",)] for word in ["今天", "天气", "天", "好"]})
    assert words_in(write(path, "今天天气好。"), lexicon=lexicon) == "今天 天气 好"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("text", "anna_0001 open the door\nben_0001 close it"),
        ("text", "anna_a open the door\nben_b close it"),
        ("1-2.trans.txt", "1-2-0 OPEN THE DOOR\n1-2-1 CLOSE IT"),
        ("ids.txt", "utt1\topen the door\nutt2\tclose it"),
        ("list.txt", "My list\npath\ttext\nclips/a.wav\topen the door\nclips/b.wav\tclose it"),
        ("list.txt", "clips/a.wav|open the door\nclips/b.wav|close it"),
        ("a.transcription", "<s> open the door </s> (a-1)\n<s> close it </s> (a-2)"),
        ("labels.txt", "0.10\t0.90\topen the door\n1.00\t1.50\tclose it"),
        ("text", "Open the door.\nClose it."),
    ],
)
def test_ids_and_paths_are_no_words(name, text, tmp_path):
    assert words_in(write(tmp_path / name, text)) == "open the door close it"


PIECES = (
    "the",
    "They",
    "were",
    "with",
    "you",
    "well-known",
    "$1.50",
    "21st",
    "1965",
    "50%",
    "Mr.",
    "Straße",
    "don’t",
    "[door closes]",
    "(laughs)",
    "♪",
    "😀",
    "U.S.",
    "and/or",
    "“yes,”",
    "no…",
    "A&B",
    "3.14",
)


@pytest.mark.parametrize("seed", range(12))
def test_every_reader_gives_the_same_words(seed, tmp_path):
    rng = random.Random(seed)
    lines = [f"They thought that {' '.join(rng.choices(PIECES, k=5))} would do." for _ in range(3)]
    timed = [(2.0 * n, 2.0 * n + 1, line) for n, line in enumerate(lines)]
    cues = [
        f"00:00:0{start:.3f} --> 00:00:0{end:.3f}\n<i>{line}</i>\n" for start, end, line in timed
    ]
    with (tmp_path / "a.csv").open("w", encoding="utf-8") as file:
        csv.writer(file).writerows([("path", "text"), *(("a.wav", line) for line in lines)])
    files = {
        "a.txt": "\n".join(lines),
        "text": "\n".join(f"a_{n} {line}" for n, line in enumerate(lines)),
        "a.srt": "\n".join(f"{n}\n{cue.replace('.', ',', 2)}" for n, cue in enumerate(cues, 1)),
        "a.vtt": "\n".join(["WEBVTT\n", *cues]),
        "a.TextGrid": textgrid({"words": timed}, 6),
        "a.eaf": eaf([("speech", "Anna", "", timed), ("de", "Anna", "speech", ["Ja"] * 3)]),
    }
    expected = words_in(tmp_path / "a.csv")
    for name, text in files.items():
        assert words_in(write(tmp_path / name, text)) == expected, name
    rows = [hybrid.Utterance("a.wav", line) for line in lines]
    trained = as_said(rows, Lexicon(fallback="letters"))
    assert " ".join(word for one in trained for word in hybrid.words_of(one.text)) == expected
    whole = " ".join(lines)
    assert normalised(whole, expected, conventions_of(whole), ()) == (tuple(expected.split()),) * 2


def test_an_alignment_can_say_what_a_language_model_reads(english, tmp_path):
    text = " ".join(PIECES)
    rest = words_in(write(tmp_path / "a.txt", text)).split()
    for entry in script_of(english._model, [text], "a").entries:
        longest = max(len(one) for one in entry.readings if list(one) == rest[: len(one)])
        del rest[:longest]
    assert rest == []


@pytest.mark.parametrize("seed", range(4))
def test_normalising_twice_equals_normalising_once(seed):
    rng = random.Random(seed)
    signs = "aIİıiẞßΣςσʼ'’-.,;[]<>♪😀⁵ﬁＡ́̇\u200c\u200d\u00ad\ufe0f 1$%&+=今。ำﷺ_s/"
    for _ in range(3000):
        text = "".join(rng.choices(signs, k=rng.randrange(1, 8)))
        once = hybrid.words_of(text)
        assert hybrid.words_of(" ".join(once)) == once, ascii(text)
        assert hybrid.words_of(unicodedata.normalize("NFD", text)) == once, ascii(text)
