"""Ordinary files of other tools that are easy to read wrongly."""

import json
import os
import subprocess

import numpy as np
import pytest
import soundfile
from support import FFMPEG, htk_file, kaldi_matrix, say, write

from hybrid import HybridError, read_corpus
from hybrid.data.audio import read_audio
from hybrid.data.feature_files import read_entry
from hybrid.data.signals import read_signal

SAMPLES = np.resize(say("one two").samples, 24000)
GRID = (
    'File type = "ooTextFile"\nObject class = "TextGrid"\n0 1 <exists> 1\n'
    '"IntervalTier" "words" 0 1 2\n0 6.25e-05 ""\n6.25e-05 1 "one"\n'
)
CUT = {
    "id": "c",
    "start": 1,
    "duration": 2,
    "channel": 0,
    "type": "MonoCut",
    "supervisions": [{"id": "s", "start": 0.5, "duration": 1, "text": "one"}],
    "recording": {"id": "r", "sources": [{"type": "file", "channels": [0], "source": "a.wav"}]},
}
KALDI = {"text": "u one", "wav.scp": "r a.wav"}
# The files, with None for a recording; then each utterance's text and seconds.
CORPORA = {
    "librispeech": (
        {"7/21/7-21-0003.flac": None, "7/21/7-21.trans.txt": "7-21-0003 ONE TWO"},
        [("ONE TWO", 3)],
    ),
    "wav and lab folders": ({"wav/a.wav": None, "lab/a.lab": "0 5000000 ONE"}, [("ONE", 3)]),
    "common voice": (
        {"clips/x.wav": None, "train.tsv": 'client_id\tpath\tsentence\nq\tx.wav\t"One, she said'},
        [('"One, she said', 3)],
    ),
    "lhotse": ({"a.wav": None, "cuts.jsonl": json.dumps(CUT)}, [("one", 1)]),
    "pasted into lhotse": (
        {"a.wav": None, "cuts.jsonl": json.dumps(CUT).replace("one", r"\u001b[32mone&nbsp;two")},
        [("one two", 1)],
    ),
    "mlf wildcard": (
        {"one_1.wav": None, "one_2.wav": None, "w.mlf": '#!MLF!#\n"*/one_*.lab"\nONE\n.\n'},
        [("ONE", 3)] * 2,
    ),
    "sphinx frames": (
        {
            "wav/r.wav": None,
            "etc/t.fileids": "r 0 50 u1",
            "etc/t.transcription": "<s> ONE </s> (u1)",
        },
        [("ONE", 0.5)],
    ),
    "nemo duration": (
        {"a.wav": None, "m.jsonl": '{"audio_filepath": "a.wav", "duration": 1, "text": "one"}'},
        [("one", 1)],
    ),
    "prose": (
        {"a.wav": None, "a.lab": "3 red apples\nand a pear"},
        [("3 red apples and a pear", 3)],
    ),
    "seconds": ({"a.wav": None, "a.lab": "0.00\t0.25\tone\n0.25\t0.50\ttwo"}, [("one two", 3)]),
    "states": (
        {"a.wav": None, "a.lab": "0 100000 s2 -1.0 w -5.0 ONE\n100000 200000 s3 -1.0"},
        [("ONE", 3)],
    ),
    "festival": ({"a.wav": None, "a.lab": "#\n0.1 125 pau\n0.3 125 w\n0.5 125 ah"}, [("w ah", 3)]),
    "timit": ({"a.wav": None, "a.txt": "0 24000 One two."}, [("One two.", 3)]),
    "exponent": ({"a.wav": None, "a.TextGrid": GRID}, [("one", 3)]),
    "small overshoot": ({"a.wav": None, "segments": "u r 1 3.4"} | KALDI, [("one", 2)]),
    "subtitles": (
        {"a.wav": None, "a.srt": "1\n00:00:00,100 --> 00:00:01,000\n<i>One</i>\ntwo\n"},
        [("One two", 3)],
    ),
    "ctm": ({"a.wav": None, "a.ctm": "a 1 0.1 0.3 one\na 1 0.5 0.2 two 0.9"}, [("one two", 3)]),
}


def lay_out(folder, files):
    for name, text in files.items():
        write(folder / name, text or "")
        if text is None:
            soundfile.write(folder / name, SAMPLES, 8000)
    return folder


@pytest.mark.parametrize("form", CORPORA)
def test_the_text_and_the_sound(form, tmp_path):
    files, expected = CORPORA[form]
    utterances = read_corpus(lay_out(tmp_path, files))
    found = [
        (" ".join(one.text.split()), len(read_signal(one).values) / 8000) for one in utterances
    ]
    assert found == [(text, pytest.approx(seconds, abs=0.03)) for text, seconds in expected]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"segments": ""} | KALDI, "line 1: u is not in segments"),
        ({"cuts.jsonl": json.dumps(CUT | {"start": None})}, "line 1: 'None' is not a time"),
    ],
)
def test_a_missing_time_is_named(files, message, tmp_path):
    with pytest.raises(HybridError, match=message):
        read_corpus(lay_out(tmp_path, {"a.wav": None} | files))


def test_a_folder_is_no_word_while_transcripts_lie_unread(tmp_path):
    lay_out(tmp_path, {"anna/a.wav": None, "ben/b.wav": None, "anna/prompts.txt": "a one"})
    with pytest.raises(HybridError, match=r"unread.*prompts\.txt"):
        read_corpus(tmp_path)


def test_check_shows_the_form_the_text_an_overshoot_and_what_is_unread(tmp_path, run):
    lay_out(tmp_path, {"a.wav": None, "a.txt": "two", "segments": "u r 0 400"} | KALDI)
    result = run("check", tmp_path)
    assert result.status == 1
    assert all(part in result.out for part in ("Kaldi", '"one"', "400", "a.txt"))


@pytest.mark.parametrize("kind", ["FM", "CM", "CM2", "CM3"])
def test_kaldi_matrices_and_ranges(kind, tmp_path):
    values = np.random.default_rng(0).normal(size=(20, 3))
    (tmp_path / "f.ark").write_bytes(b"u " + kaldi_matrix(values, kind))
    (one,) = read_corpus(lay_out(tmp_path, {"text": "u one", "feats.scp": "u f.ark:2[5:14]"}))
    np.testing.assert_allclose(read_signal(one).values, values[5:15], atol=0.02)


def test_audio_in_an_archive_and_a_command_for_features(tmp_path):
    lay_out(tmp_path, {"a.wav": None, "text": "u one", "wav.scp": "u w.ark:2"})
    (tmp_path / "w.ark").write_bytes(b"u " + (tmp_path / "a.wav").read_bytes() + b"v RIFF")
    np.testing.assert_allclose(read_signal(read_corpus(tmp_path)[0]).values, SAMPLES, atol=1e-4)
    (tmp_path / "wav.scp").unlink()
    (tmp_path / "f").write_bytes(kaldi_matrix(np.ones((4, 2))))
    write(tmp_path / "feats.scp", f"u cat '{tmp_path}/f' |")
    with pytest.raises(HybridError, match="--allow-commands"):
        read_corpus(tmp_path)
    assert read_signal(read_corpus(tmp_path, allow_commands=True)[0]).values.shape == (4, 2)


def test_an_htk_file_keeps_its_frame_period(tmp_path):
    saved = htk_file(np.ones((4, 3)), False)
    (tmp_path / "a.htk").write_bytes(saved[:4] + (200_000).to_bytes(4, "big") + saved[8:])
    assert read_entry(tmp_path / "a.htk").period == pytest.approx(0.02)


@FFMPEG
@pytest.mark.parametrize("flags", ["-q:a 4 -f mp3", "-f flac", "-write_id3v2 1 -f adts"])
def test_audio_that_was_written_to_a_pipe(flags, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.append(SAMPLES, np.zeros(56000)), 8000)
    command = [
        "ffmpeg",
        "-v",
        "error",
        "-i",
        tmp_path / "a.wav",
        "-ar",
        "44100",
        *flags.split(),
        "-",
    ]
    (tmp_path / "piped").write_bytes(
        subprocess.run(command, check=True, capture_output=True).stdout
    )
    signal = read_audio(tmp_path / "piped")
    assert len(signal.values) / signal.rate == pytest.approx(10, abs=0.1)


def test_shortened_ulaw_names_its_converter(tmp_path):
    fields = "sample_rate -i 8000\nchannel_count -i 1\nsample_n_bytes -i 1\nsample_count -i 800\n"
    header = f"NIST_1A\n   1024\n{fields}sample_coding -s27 ulaw,embedded-shorten-v2.00\nend_head\n"
    (tmp_path / "a.sph").write_bytes(header.encode().ljust(1024) + b"ajkg\2" + bytes(200))
    with pytest.raises(HybridError, match=r"shorten.*sph2pipe"):
        read_audio(tmp_path / "a.sph")


def test_a_file_name_that_is_not_utf8(model_file, tmp_path, run):
    soundfile.write(tmp_path / "a.wav", say("six").samples, 8000)
    path = (tmp_path / "a.wav").rename(tmp_path / os.fsdecode(b"caf\xe9.wav"))
    assert run("recognize", model_file("gmm"), path)[:2] == (0, "six\n")
