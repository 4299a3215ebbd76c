"""Guessed pronunciations, and the ways that written text is said."""

import numpy as np
import pytest
from support import write

from hybrid.language import g2p
from hybrid.language.conventions import Conventions, conventions_of
from hybrid.language.lexicon import Lexicon, read_lexicons
from hybrid.language.readings import readings
from hybrid.language.transcript import tokens_of

# A made-up language in Cyrillic: one letter depends on the next, one is silent, one is two phones.
SOUNDS = {"ка": "k a", "ки": "tʃ i", "ма": "m a", "ми": "m i", "ць": "t s", "ро": "r o"}


def made_up_words(count):
    rng = np.random.default_rng(0)
    words = (rng.choice(list(SOUNDS), rng.integers(2, 6)) for _ in range(count))
    return {"".join(parts): tuple(" ".join(map(SOUNDS.get, parts)).split()) for parts in words}


def test_rules_are_learned_in_any_alphabet():
    words = list(made_up_words(500).items())
    guesser = g2p.learn({word: [phones] for word, phones in words[50:]})
    assert guesser.guess([word for word, _ in words[:50]]) == [phones for _, phones in words[:50]]


def test_guesses_are_listed_as_a_lexicon(tmp_path, run):
    lines = [f"{word} {' '.join(phones)}" for word, phones in made_up_words(300).items()]
    lexicon, text = (
        write(tmp_path / "a.dict", "\n".join(lines)),
        write(tmp_path / "a.txt", "Кикакикакиро, abc"),
    )
    result = run("pronounce", text, "--lexicon", lexicon)
    assert result.out == "кикакикакиро tʃ i k a tʃ i k a tʃ i r o\n"
    assert "abc" in result.err


@pytest.mark.parametrize(
    ("written", "said", "language"),
    [
        ("11/27/57", "eleven twenty seven fifty seven", "en"),
        ("11/27/57", "november twenty seventh nineteen fifty seven", "en"),
        ("$1.50", "one fifty", "en"),
        ("$1.50", "one dollar and fifty cents", "en"),
        ("W.O.O.D.", "w o o d", "en"),
        ("1984", "nineteen eighty four", "en"),
        ("1984", "one nine eight four", "en"),
        ("2nd,", "second", "en"),
        ("3.14", "three point one four", "en"),
        ("10:05", "ten oh five", "en"),
        ("50%", "fifty percent", "en"),
        ("Dr.", "doctor", "en"),
        ("12", "douze", "fr"),
    ],
)
def test_readings(written, said, language):
    assert tuple(said.split()) in readings(written, language)


def test_labels_and_tags_are_no_words():
    tokens = tokens_of("INTERVIEWER: Well [laughter] it's (inaudible) $1.50—right?", Conventions())
    assert [one.written for one in tokens if not one.is_tag] == ["Well", "it's", "$1.50—", "right?"]


def test_text_without_spaces_is_split_by_the_lexicon():
    lexicon = Lexicon({word: [("A",)] for word in ("你好", "你", "世界")})
    tokens = tokens_of("你好世界。", conventions_of("", "", lexicon))
    assert [token.written for token in tokens] == ["你好", "世界。"]


def test_lexicon_entries_that_only_look_alike(tmp_path):
    lines = "s EH S\n's Z\nno N OW\nno. N AH M\nf\\303\\274nf f y n f\nʼa Q A\na A\n"
    lexicon = read_lexicons([write(tmp_path / "a.dict", lines)])
    assert [lexicon.lookup(word) for word in ("s", "no", "fünf", "ʼa", "a")] == [
        [tuple(phones.split())] for phones in ("EH S", "N OW", "f y n f", "Q A", "A")
    ]
    assert ("IH", "N", "CH") not in read_lexicons(["cmudict"]).lookup("in")


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("2005", "two thousand and five"),
        ("120,300", "one hundred and twenty thousand three hundred"),
        ("1,000,021", "a million and twenty one"),
        ("101st", "one hundred and first"),
    ],
)
def test_a_large_number_may_be_said_with_and(written, said):
    assert tuple(said.split()) in readings(written)
