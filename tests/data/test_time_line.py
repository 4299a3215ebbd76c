"""Sound stays where a player has it, and each channel can be heard."""

import json
import os
import struct
import subprocess

import numpy as np
import pytest
import soundfile
from scipy.signal import correlate
from support import FFMPEG, say

from hybrid import HybridError, Utterance
from hybrid.data.audio import read_audio

PICTURE = "-f lavfi -i color=s=64x64:r=25:d=8"
RATE = 48000
CONTAINERS = ["mkv", "mp4", "mov", "webm", "ts", "mpg", "flv", "nut", "wmv"]


@pytest.fixture(autouse=True)
def noise(tmp_path, monkeypatch):
    """Five seconds, in the working folder's noise.wav."""
    monkeypatch.chdir(tmp_path)
    samples = np.convolve(np.random.default_rng(0).normal(0, 0.02, 5 * RATE), np.ones(12), "same")
    soundfile.write("noise.wav", samples, RATE)
    return samples


def ffmpeg(arguments):
    subprocess.run(["ffmpeg", "-v", "error", *arguments.split()], check=True)


def seconds_to(part, path):
    return correlate(read_audio(path).values, part, "valid").argmax() / RATE


@FFMPEG
@pytest.mark.parametrize("suffix", CONTAINERS)
def test_a_late_start(noise, tmp_path, suffix):
    ffmpeg(f"{PICTURE} -itsoffset 2 -i noise.wav -ar {RATE} late.{suffix}")
    assert seconds_to(noise[RATE : 2 * RATE], tmp_path / f"late.{suffix}") == pytest.approx(
        3, abs=0.05
    )


@FFMPEG
@pytest.mark.parametrize(("suffix", "gap"), [("mkv", 2), ("mp4", 2), ("ts", 2), ("ts", 15)])
def test_a_dropout(noise, tmp_path, suffix, gap):
    ffmpeg(f"{PICTURE} -i noise.wav -af asetpts=PTS+gte(T\\,2)*{gap}/TB gap.{suffix}")
    found = seconds_to(noise[3 * RATE : 4 * RATE], tmp_path / f"gap.{suffix}")
    assert found == pytest.approx(3 + gap, abs=0.05)


@FFMPEG
@pytest.mark.parametrize("suffix", ["mkv", "mp4"])
def test_the_default_track_is_heard(gmm, suffix):
    for word in "one", "six":
        soundfile.write(f"{word}.wav", say(word).samples, 8000)
    tracks = "-map 0 -map 1 -map 2 -ac:a:0 2 -disposition:a:0 0 -disposition:a:1 default"
    ffmpeg(f"{PICTURE} -i one.wav -i six.wav {tracks} -ar 16000 both.{suffix}")
    assert gmm.recognize(f"both.{suffix}").text == "six"


@FFMPEG
def test_a_video_with_no_audio(tmp_path):
    ffmpeg(f"{PICTURE} mute.mp4")
    with pytest.raises(HybridError, match=r"mute\.mp4 has no audio track"):
        read_audio(tmp_path / "mute.mp4")


@FFMPEG
@pytest.mark.parametrize("suffix", ["m4a", "webm", "wma", "aac", "mp3", "ogg", "opus"])
def test_segments_equal_cuts_of_the_whole(tmp_path, suffix):
    ffmpeg(f"-i noise.wav a.{suffix}")
    assert_segments_equal_cuts(tmp_path / f"a.{suffix}")


@FFMPEG
@pytest.mark.parametrize("flags", ["-q:a 9", "-b:a 32k -ac 2", "-b:a 8k -ac 2 -ar 24000"])
def test_segments_of_an_mp3_whose_frames_borrow_bits(noise, tmp_path, flags):
    bursts = noise * (np.arange(len(noise)) % RATE > RATE // 5)
    soundfile.write("bursts.wav", bursts, RATE)
    ffmpeg(f"-i bursts.wav {flags} a.mp3")
    assert_segments_equal_cuts(tmp_path / "a.mp3")


@pytest.mark.parametrize("name", ["GSM610.wav", "G721_32.wav", "G723_24.au", "NMS_ADPCM_16.wav"])
def test_segments_of_a_file_that_cannot_seek(noise, tmp_path, monkeypatch, name):
    monkeypatch.setenv("PATH", "")
    path = tmp_path / name
    soundfile.write(path, noise, RATE, path.stem)
    assert_segments_equal_cuts(path)


def assert_segments_equal_cuts(path):
    whole, rate, *_ = read_audio(path)
    for start in 1.234, 0.01, 3.5:
        part = read_audio(path, start, start + 1).values
        np.testing.assert_allclose(part, whole[round(start * rate) :][:rate], atol=1e-4)


@pytest.mark.parametrize("gain", [-1, -0.8])
@pytest.mark.parametrize("hertz", [0, 50])
def test_channels_that_cancel_are_heard(gmm, gain, hertz):
    clip = say("six").samples / 5
    shared = 0.03 * np.cos(2 * np.pi * hertz * np.arange(len(clip)) / 8000)
    sides = np.column_stack([clip + shared, gain * clip + shared])
    soundfile.write("a.wav", sides, 8000)
    assert gmm.recognize("a.wav").text == gmm.recognize(sides, 8000).text == "six"


def test_each_side_of_a_call(gmm, run, model_file):
    sides = np.zeros((9000, 2))
    for side, word in enumerate(["nine", "two"]):
        samples = say(word).samples
        sides[1000 * side :][: len(samples), side] = samples
    soundfile.write("call.wav", sides, 8000)
    command = "recognize", model_file("gmm"), "call.wav", "--channel"
    assert [run(*command, side).out for side in (0, 1)] == ["nine\n", "two\n"]
    assert run(*command, "each").out == "channel 0: nine\nchannel 1: two\n"
    words = json.loads(run(*command, "each", "--json").out)["words"]
    assert [(word["word"], word["channel"]) for word in words] == [("nine", 0), ("two", 1)]
    assert [word.channel for word in gmm.recognize(sides.T, 8000, channel="each").words] == [0, 1]
    assert "call.wav has 2 channel(s)" in run(*command, 2).err
    assert "or each" in run(*command, "left").err


@pytest.mark.parametrize("claimed", [0, 13 * 3600 * 2 * RATE // 6])
def test_thirteen_hours_are_refused_unread(gmm, tmp_path, claimed):
    soundfile.write("long.wav", np.zeros(1), RATE // 6)
    path = tmp_path / "long.wav"
    path.write_bytes(path.read_bytes()[:40] + struct.pack("<I", claimed))
    os.truncate(path, 44 + 13 * 3600 * 2 * RATE // 6)
    for attempt in gmm.recognize, lambda path: gmm.align(path, "two"):
        with pytest.raises(HybridError, match="longer than 12 hours"):
            attempt(path)
    assert gmm.recognize(Utterance(path, start=45000, end=45001)).text == ""
