"""Aligning transcripts as people have them."""

import copy
import json
import pickle

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from support import WORDS, say, write

from hybrid.data.transcripts import read_transcript
from hybrid.decoding.alignment import search
from hybrid.features.sounds import made_up_sounds
from hybrid.language import lexicon

SPEECH, OTHER = say("one two six nine"), say("five four zero five four", voice=21)
SPANS = np.array(SPEECH.spans)
SOUNDS = list(made_up_sounds(9, 8000, seed=5))


def spans(words):
    return np.array([(word.start, word.end) for word in words])


def assert_in_place(words, expected):
    np.testing.assert_allclose(spans(words), expected, atol=0.08)


@pytest.mark.parametrize(
    ("text", "said", "written"),
    [
        ("1 2 6", "one two six", ["1", "2", "6"]),
        ("Six, 409!", "six four zero nine", ["Six,", "409!"]),
        ("ANNA: one [laughter] two (inaudible) six.", "one two six", ["one", "two", "six."]),
        ("one (two six) nine", "one two six nine", ["one", "(two", "six)", "nine"]),
    ],
)
def test_text_as_written(phones, text, said, written):
    speech = say(said)
    result = phones.align(speech.samples, text, 8000)
    assert [(word.word, word.found) for word in result.words] == [(one, True) for one in written]
    assert result.words[-1].end == pytest.approx(speech.spans[-1][1], abs=0.08)
    assert not result.gaps


def test_an_unknown_name_is_guessed_listed_and_aligned(phones, caplog, monkeypatch):
    monkeypatch.setattr(lexicon, "LEAST_WORDS_TO_GUESS_FROM", 5)
    assert_in_place(phones.align(SPEECH.samples, "one two Sixx nine", 8000).words, SPANS)
    assert "sixx (" in caplog.text


@pytest.mark.parametrize(
    "other",
    [
        OTHER.samples,
        np.random.default_rng(0).normal(0, 0.05, 160_000),
        np.resize(SOUNDS[2], 160_000),
    ],
    ids=["speech", "hiss", "music"],
)
def test_other_sound_is_a_gap_and_moves_no_word(phones, other):
    seconds, once = len(other) / 8000, len(SPEECH.samples) / 8000
    samples = np.concatenate([other, SPEECH.samples, other, SPEECH.samples])
    result = phones.align(samples, "one two six nine " * 2, 8000)
    assert_in_place(result.words, np.vstack([SPANS + seconds, SPANS + 2 * seconds + once]))
    np.testing.assert_allclose(
        spans(result.gaps), [(0, seconds), (seconds + once, 2 * seconds + once)], atol=0.4
    )


def test_text_that_nobody_says_is_not_found(phones):
    words = phones.align(
        SPEECH.samples, "one two five four zero five six nine four four", 8000
    ).words
    assert_in_place([word for word in words if word.found], SPANS)
    missing = [word for word in words if not word.found]
    assert [(word.confidence, word.end - word.start) for word in missing] == [(0, 0)] * 6


def test_another_recording_s_transcript_gets_a_warning(phones, caplog):
    phones.align(SPEECH.samples, "one two six nine", 8000)
    assert not caplog.text
    phones.align(OTHER.samples, "one two six nine two", 8000)
    assert "do not match" in caplog.text


def test_a_long_recording_is_aligned_and_recognised_a_window_at_a_time(phones, monkeypatch):
    monkeypatch.setattr(search, "WINDOW_FRAMES", 2000)
    monkeypatch.setattr(search, "UNSETTLED_FRAMES", 400)
    said = np.random.default_rng(0).choice(WORDS, (16, 8))
    parts = [say(" ".join(own), take=take, pause=0.3) for take, own in enumerate(said)]
    starts = np.cumsum([0, *(len(part.samples) for part in parts)]) / 8000
    truth = np.vstack(
        [start + np.array(part.spans) for start, part in zip(starts, parts, strict=False)]
    )
    samples = np.concatenate([part.samples for part in parts])
    assert starts[-1] > 50
    for result in phones.align(samples, " ".join(said.flat), 8000), phones.recognize(samples, 8000):
        assert result.text == " ".join(said.flat)
        np.testing.assert_allclose(spans(result.words).mean(1), truth.mean(1), atol=0.1)


@pytest.fixture
def twice(tmp_path):
    """The same sentence twice, so that only the corpus's times can say which one is meant."""
    soundfile.write(tmp_path / "talk.wav", np.tile(SPEECH.samples, 2), 8000)
    return len(SPEECH.samples) / 8000


@pytest.fixture
def aligned(phone_file, tmp_path, run):
    def align(data, form):
        result = run("align", phone_file, data, "--out", tmp_path / "out", "--format", form)
        assert result.status == 0, result.err
        return sorted(path for path in (tmp_path / "out").iterdir() if path.is_file())

    return align


def test_the_times_and_speakers_of_tiers_are_used_and_kept(twice, aligned, tmp_path):
    grid = textgrid.Textgrid()
    for name, start in ("Anna", twice), ("Ben", 0):
        grid.addTier(
            textgrid.IntervalTier(name, [(start, start + twice, "one two six nine")], 0, 2 * twice)
        )
    grid.save(str(tmp_path / "talk.TextGrid"), "long_textgrid", True)
    (path,) = aligned(tmp_path / "talk.wav", "textgrid")
    written = textgrid.openTextgrid(str(path), False)
    for name, start in ("Anna", twice), ("Ben", 0):
        assert_in_place(written.getTier(f"{name} - words").entries, SPANS + start)


def test_a_segment_s_ctm_has_its_recording_s_name_and_times(twice, aligned, tmp_path):
    files = {
        "text": "u one two six nine",
        "wav.scp": "rec talk.wav",
        "segments": f"u rec {twice} -1",
    }
    for name, text in files.items():
        write(tmp_path / name, text)
    rows = [line.split() for line in aligned(tmp_path, "ctm")[0].read_text().splitlines()]
    assert {row[0] for row in rows} == {"rec"}
    np.testing.assert_allclose([float(row[2]) for row in rows], SPANS[:, 0] + twice, atol=0.08)


def test_each_channel_has_its_own_text(aligned, tmp_path):
    both = np.column_stack([np.resize(SPEECH.samples, len(OTHER.samples)), OTHER.samples])
    soundfile.write(tmp_path / "call.wav", both, 8000)
    rows = (
        "path,text,channel,id\ncall.wav,one two six nine,0,a\ncall.wav,five four zero five four,1,b"
    )
    paths = aligned(write(tmp_path / "call.csv", rows), "json")
    for channel, (path, speech) in enumerate(zip(paths, (SPEECH, OTHER), strict=True)):
        words = json.loads(path.read_text())["words"]
        assert {word["channel"] for word in words} == {channel}
        np.testing.assert_allclose(
            [word["end"] for word in words], np.array(speech.spans)[:, 1], atol=0.08
        )


@pytest.mark.parametrize("form", ["srt", "vtt"])
def test_subtitles_are_retimed(aligned, tmp_path, form):
    soundfile.write(tmp_path / "a.wav", SPEECH.samples, 8000)
    cues = (
        "1\n00:00:01,000 --> 00:00:02,000\nOne,\n2\n\n2\n00:00:02,000 --> 00:00:03,000\nSix nine.\n"
    )
    write(tmp_path / "a.srt", cues)
    marks = read_transcript(aligned(tmp_path / "a.wav", form)[0]).marks
    assert [mark.text for mark in marks] == ["One,\n2", "Six nine."]
    assert_in_place(marks, SPANS.ravel()[[[0, 3], [4, 7]]])


def test_a_used_recognizer_can_be_copied_and_takes_any_samples(phones):
    expected = phones.align(SPEECH.samples, "one two six nine", 8000)
    for other in pickle.loads(pickle.dumps(phones)), copy.deepcopy(phones):
        assert other.align(SPEECH.samples, "one two six nine", 8000) == expected
    whole = (SPEECH.samples * 30000).astype(np.int64)
    for samples in SPEECH.samples.tolist(), whole, whole.tolist():
        assert phones.recognize(samples, 8000).text == expected.text
