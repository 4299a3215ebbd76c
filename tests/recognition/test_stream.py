"""Live sound, pipes, folders, bytes and jobs."""

import io
import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch
from support import say, write
from torch.testing import assert_close

import hybrid
from hybrid import HybridError
from hybrid.features.frontend import FrontEnd, resolve_features
from hybrid.features.stream import FeatureStream
from hybrid.settings import Features
from hybrid.windows import Windows

RATE = 8000
SAID = ["one two six nine five four nine zero six four one two", "zero five"]
SPOKEN = [say(text, pause=0.7) for text in SAID]
SAMPLES = np.concatenate([one.samples for one in SPOKEN])


@pytest.fixture(scope="module", params=["exact", "tree", "tdnn"])
def model(request, phone_file):
    if request.param == "tdnn":
        return hybrid.Recognizer.load(request.getfixturevalue("tdnn_file"), "cpu")
    loaded = hybrid.Recognizer.load(phone_file, "cpu")
    return loaded.configure(settings={"decoding.search": request.param})


def fed(stream, samples, sizes):
    """Each final word with the second at which it came."""
    given, first = [], 0
    while first < len(samples):
        stop = first + next(sizes)
        given += [(word, stop / RATE) for word in stream.feed(samples[first:stop])]
        first = stop
    return given


def as_wav(samples, **options):
    file = io.BytesIO()
    soundfile.write(file, samples, RATE, format=options.pop("format", "WAV"), **options)
    return file.getvalue()


def test_words_come_early_stay_and_do_not_depend_on_the_pieces(model):
    stream = model.stream(RATE)
    given = fed(stream, SAMPLES, iter(lambda: 800, None))
    assert stream.partial.split() == SAID[1].split()[-len(stream.partial.split()) :]
    result = stream.finish()
    assert result.text == " ".join(SAID)
    assert list(result.words[: len(given)]) == [word for word, _ in given]
    assert np.median([when - word.end for word, when in given]) < stream.delay + 0.3
    assert given[0][1] < SPOKEN[0].spans[-1][1]  # before its utterance has ended
    starts = [word.start for word in result.words[:12]]
    assert starts == pytest.approx([start for start, _ in SPOKEN[0].spans], abs=0.12)
    assert stream.utterance_ends == [result.words[11].end, result.words[13].end]

    rng = np.random.default_rng(0)
    for sizes in iter(lambda: int(rng.integers(3000)), None), iter([len(SAMPLES)]):
        other = model.stream(RATE)
        fed(other, SAMPLES, sizes)
        assert other.finish() == result


def test_a_model_of_single_words_gives_one_after_each_pause(gmm):
    stream = gmm.stream(RATE)
    stream.feed(np.concatenate([say(word, pause=0.6).samples for word in ("six", "one", "nine")]))
    assert stream.finish().text == "six one nine"


def test_integers_bytes_and_channels_are_the_same_sound(phones):
    whole = (SAMPLES * 32768).astype("<i2")
    raw = whole.tobytes()
    results = []
    for pieces in [whole / 32768], [whole], [raw[:777], raw[777:]], [np.stack([whole] * 2, 1)]:
        stream = phones.stream(RATE)
        for piece in pieces:
            stream.feed(piece)
        results.append(stream.finish())
    assert results[0].words
    assert results[1:] == results[:1] * 3


@pytest.mark.parametrize(
    ("piece", "message"),
    [
        ([0.1, np.nan], "NaN"),
        (SAMPLES * 32768, "wrong scale"),
        (np.array([2**24]), "wrong scale"),
        ("text", "takes samples"),
    ],
    ids=["nan", "floats", "integers", "text"],
)
def test_a_bad_piece_is_refused_and_nothing_is_lost(phones, piece, message):
    stream = phones.stream(RATE)
    stream.feed(SAMPLES[:30_000])
    with pytest.raises(HybridError, match=message):
        stream.feed(piece)
    stream.feed(SAMPLES[30_000:])
    result = stream.finish()
    assert result.text == " ".join(SAID)
    with pytest.raises(HybridError, match="after `finish`"):
        stream.feed(SAMPLES)
    assert stream.finish() == result


@pytest.mark.parametrize("count", [0, 50, 3 * RATE])
def test_nothing_or_silence_gives_no_words(phones, count):
    stream = phones.stream(RATE)
    assert stream.feed(np.zeros(count)) == []
    assert (stream.finish().words, stream.finish().end) == ((), count / RATE)


def test_models_that_cannot_stream_say_so(model_file, phones):
    with pytest.raises(HybridError, match="whole word at once"):
        hybrid.Recognizer.load(model_file("dtw")).stream(RATE)
    with pytest.raises(HybridError, match="sample rate"):
        phones.stream(16)


@pytest.mark.parametrize("seed", range(6))
def test_windows_give_what_the_whole_gives(seed):
    rng = np.random.default_rng(seed)
    hop, made, before, after = rng.integers(1, 5, 4).tolist()

    def function(values, wanted):
        sums = torch.nn.functional.pad(values, (0, -len(values) % hop)).view(-1, hop).sum(1)
        near = torch.nn.functional.pad(sums, (before, after)).unfold(0, before + after + 1, 1)
        return near.sum(1).repeat_interleave(made)[wanted]

    values = torch.from_numpy(rng.integers(100, size=203))
    windows = Windows(function, hop, made, before, after, 12 if seed % 2 else None)
    pieces = values.tensor_split(np.sort(rng.integers(203, size=20)).tolist())
    found = [part for piece in pieces for part in windows.feed([piece], False)]
    assert_close(torch.cat(found + windows.feed([], True)), function(values, slice(None)))


@pytest.mark.parametrize("rate", [8000, 11025, 44100])
def test_frames_of_pieces_are_those_of_the_whole(rate):
    front_end = FrontEnd(resolve_features(Features(), "fbank", RATE), 24)
    samples = torch.randn(rate, generator=torch.Generator().manual_seed(0))
    stream = FeatureStream(front_end, rate)
    found = [raw for piece in samples.split(999) for raw in stream.feed(piece, False)]
    found += stream.feed(samples[:0], True)
    whole = front_end.analyze(front_end.resample(samples, rate))
    assert_close(torch.cat(found), whole, atol=1e-3, rtol=0)


@pytest.mark.parametrize("emission", ["mlp", "gmm", "predictor", "tdnn"])
def test_an_emission_looks_no_further_than_it_says(emission, model_file, request):
    path = request.getfixturevalue("tdnn_file") if emission == "tdnn" else model_file(emission)
    own = hybrid.Recognizer.load(path, "cpu").emission
    frames = torch.randn(1, 300, own.size)
    changed = torch.randn_like(frames)
    near = slice(150 - own.context_frames, 151 + own.context_frames)
    changed[:, near] = frames[:, near]
    with torch.no_grad():
        assert_close(own(changed)[0, 150 // own.stride], own(frames)[0, 150 // own.stride])


@pytest.fixture
def piped(run, monkeypatch, phone_file):
    def command(content, *flags):
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(content)))
        return run("recognize", phone_file, "-", *flags)

    return command


def without_lengths(wav):
    at = wav.index(b"data") + 4
    return wav[:4] + b"\xff" * 4 + wav[8:at] + b"\xff" * 4 + wav[at + 4 :]


@pytest.mark.parametrize(
    "content",
    [
        (SAMPLES * 32768).astype("<i2").tobytes(),
        without_lengths(as_wav(SAMPLES)),
        as_wav(np.stack([SAMPLES] * 2, 1), subtype="FLOAT") + b"LIST\x04\0\0\0\x7f\xff\xff\x7f",
        as_wav(SAMPLES, subtype="PCM_24", format="WAVEX"),
    ],
    ids=["raw", "as from ffmpeg", "stereo floats", "extensible"],
)
def test_a_pipe_gives_a_line_for_each_utterance(piped, content):
    assert piped(content, "--stream").out.splitlines() == SAID
    assert piped(content, "--rate", RATE).out == " ".join(SAID) + "\n"


def test_a_pipe_as_json_lines(piped):
    lines = list(map(json.loads, piped(as_wav(SAMPLES), "--stream", "--json").out.splitlines()))
    assert [word["word"] for line in lines for word in line["words"]] == " ".join(SAID).split()
    assert sum(line["utterance_end"] for line in lines) == 2
    assert any(line["partial"] for line in lines)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (as_wav(SAMPLES, format="FLAC"), ["--stream"], "ffmpeg -i"),
        (as_wav(SAMPLES)[:30], ["--stream"], "cut off"),
        (b"", [], "standard input is empty"),
        (b"", ["--stream", "--format", "srt"], "text or JSON"),
    ],
    ids=["flac", "header", "empty", "subtitles"],
)
def test_a_bad_pipe_is_named(piped, content, flags, message):
    done = piped(content, *flags)
    assert (done.status, message in done.err) == (1, True)


def test_a_closed_pipe_ends_quietly(phone_file):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "hybrid", "recognize", phone_file, "-", "--stream"]
    done = subprocess.run(command, input=as_wav(SAMPLES), stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert not [line for line in done.stderr.splitlines() if b"compiling" not in line]


def test_bytes_file_objects_folders_and_jobs(phones, phone_file, run, tmp_path):
    texts = ["one two", "six nine", "five four"]
    for text in texts:
        write(tmp_path / "notes.txt", "no audio")
        (tmp_path / f"{text}.flac").write_bytes(as_wav(say(text).samples, format="FLAC"))
    path = tmp_path / "one two.flac"
    with path.open("rb") as file:
        assert (
            phones.recognize(file) == phones.recognize(path.read_bytes()) == phones.recognize(path)
        )
    assert [one.text for one in phones.recognize_batch(tmp_path, jobs=2)] == sorted(texts)
    (tmp_path / "bad.wav").write_bytes(b"?")
    done = run("recognize", phone_file, tmp_path, "--jobs", 2)
    assert [line.split("\t")[1] for line in done.out.splitlines()] == sorted(texts)
    assert (done.status, "bad.wav" in done.err) == (1, True)
    (tmp_path / "empty").mkdir()
    assert "holds no recordings" in run("recognize", phone_file, tmp_path / "empty").err
