"""Capitals, punctuation and numerals."""

import dataclasses
import logging

import numpy as np
import pytest
import soundfile
from support import say, write

import hybrid
from hybrid import HybridError
from hybrid.decoding.results import Recognition, Word
from hybrid.language import numerals
from hybrid.language.punctuated import CAPITAL, MARKS, labelled
from hybrid.language.readings import readings
from hybrid.models import writers
from hybrid.recognition import doubt
from hybrid.recognition.exports import subtitles
from hybrid.recognition.written import written_words
from hybrid.training import writer_run


def timed(text, channel=None, first=0.0):
    return [
        Word(word, first + n / 2, first + (n + 1) / 2, 0.9, channel=channel)
        for n, word in enumerate(text.split())
    ]


@pytest.mark.parametrize(
    ("spoken", "expected"),
    [
        ("twenty five percent of a hundred and five", "25% of 105"),
        ("in nineteen eighty four or two thousand and five", "in 1984 or 2005"),
        ("at three thirty p m", "at 3:30 p.m."),
        ("five dollars and fifty cents", "$5.50"),
        ("three point five million", "3.5 million"),
        ("two thousand five hundred", "2,500"),
        ("march twenty first", "march 21st"),
        ("call four one five oh", "call 4150"),
        ("fifteen twenty minutes", "15 20 minutes"),
        ("by twenty thirty", "by 2030"),
        *[
            (same, same)
            for same in (
                "one of two",
                "five five",
                "a twenty second pause",
                "a hundred times",
                "several hundred and twenty",
                "you may first ask",
            )
        ],
    ],
)
def test_numerals(spoken, expected):
    assert " ".join(text for text, _ in numerals.with_numerals(spoken.split())) == expected


def test_the_spoken_words_never_change():
    rng = np.random.default_rng(0)
    pool = [*numerals.SMALL, *numerals.ORDINALS, *numerals.SCALES, "hundred", "point", "oh"]
    pool += "and a p m at in dollars percent cents mister smith i the june iphone".split() * 2  # noqa: SIM905
    for _ in range(60):
        spoken = rng.choice(pool, 25).tolist()
        place = 0
        for text, count in written_words(writers.english(), spoken):
            said = tuple(spoken[place : place + count])
            assert said == hybrid.words_of(text) or said in readings(text), spoken
            place += count
        assert place == len(spoken)


def test_written_words_keep_their_times_their_channel_and_their_own_spelling(english):
    first = timed("i paid twenty five dollars to McOkonkwo", 0)
    words = sorted(first + timed("what did you buy", 1, 0.2), key=lambda word: word.start)
    found = english.written(Recognition(tuple(words), 9.0)).words
    own = [(word.word, word.start, word.end) for word in found if word.channel == 0]
    expected = (
        ("I", 0, 0.5),
        ("paid", 0.5, 1),
        ("$25", 1, 2.5),
        ("to", 2.5, 3),
        ("McOkonkwo.", 3, 3.5),
    )
    assert own == list(expected)
    assert " ".join(word.word for word in found if word.channel == 1) == "What did you buy?"
    assert english.written("") == ""


def test_subtitles_break_at_sentences_that_last_long_enough():
    words = timed("Yes. We met Mr. Smith today. He was well.")
    cues = subtitles._new_cues(Recognition(tuple(words), 9.0))
    assert [cue.text for cue in cues] == ["Yes. We met Mr. Smith today.", "He was well."]


def test_english_subtitles_are_written_unless_asked_otherwise(shared, run):
    path = next(shared.glob("corpora/arctic/**/arctic_a0003.*"))
    assert "For the 20th time" in run("recognize", "english", path, "--format", "srt").out
    plain = run("recognize", "english", path, "--format", "srt", "--spoken").out
    assert "for the twentieth time" in plain


def test_it_is_refused_for_another_language_and_for_a_stream(model_file, run, tmp_path):
    soundfile.write(tmp_path / "a.wav", say("six").samples, 8000)
    command = "recognize", model_file("gmm"), tmp_path / "a.wav", "--written"
    assert run(*command).out == "Six.\n"
    assert "only English" in run(*command, "--language", "de").err
    assert "--stream" in run(*command, "--stream").err


def test_a_text_s_labels():
    text = labelled(["Mr. Smith's iPhone, I think... Well... no - is it OK?\n\n" * 3], 100)
    found = [
        text.all_words[word].upper() * (case == CAPITAL) or text.all_words[word]
        for word, case in zip(text.words[:9].tolist(), text.capitals.tolist(), strict=False)
    ]
    marked = " ".join(word + MARKS[mark] for word, mark in zip(found, text.marks, strict=False))
    assert marked == "mister SMITH'S IPHONE, I think. well, no, is it"
    assert text.spellings == {"iphone": "iPhone", "ok": "OK"}
    assert labelled(["We met Zoe\u0308."], 9).capitals[-1] == CAPITAL


def test_a_writer_learns_its_text(gmm, tmp_path, monkeypatch):
    monkeypatch.setattr(writer_run, "WINDOWS_IN_UPDATE", 4)
    text = write(tmp_path / "a.txt", "One, Two six? Two nine. " * 30)
    hybrid.train_writer(text, tmp_path / "own.writer", width=8, epochs=400)
    found = written_words(writers.load(tmp_path / "own.writer"), ["one", "two", "six"])
    assert [text for text, _ in found][:2] == ["One,", "Two"]
    assert gmm.recognize(say("two").samples, 8000, written=tmp_path / "own.writer").text[0] == "T"
    with pytest.raises(HybridError, match="wants millions"):
        hybrid.train_writer(write(tmp_path / "b.txt", "Hello."), tmp_path / "b.writer")


def test_speech_that_is_beyond_english_names_the_larger_model(english, shared, caplog):
    talk = shared / "corpora" / "conversation" / "CAR0001.mp3"
    with caplog.at_level(logging.WARNING):
        result = english.recognize(hybrid.Utterance(talk, end=30))
    assert "CAR0001" in caplog.text
    assert "`english-large`" in caplog.text
    sure = tuple(dataclasses.replace(word, confidence=0.8) for word in result.words)
    assert not doubt.is_beyond(english._model, Recognition(sure, 30))
