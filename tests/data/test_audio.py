import struct
import subprocess

import numpy as np
import pytest
import soundfile
from support import FFMPEG, TAKES, say

from hybrid import HybridError, Utterance, limits
from hybrid.data.audio import read_audio


@pytest.mark.parametrize("claimed", [0, 100, 10**7, 2**32 - 1])
def test_a_wrong_length_in_the_header(claimed, tmp_path):
    soundfile.write(tmp_path / "a.wav", TAKES[0][2], 8000)
    whole, wav = read_audio(tmp_path / "a.wav").values, (tmp_path / "a.wav").read_bytes()
    (tmp_path / "a.wav").write_bytes(wav[:40] + struct.pack("<I", claimed) + wav[44:])
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav").values, whole)
    (tmp_path / "a.wav").write_bytes(wav + b"LIST\x04\0\0\0INFO")
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav").values, whole)


def test_an_utterance_takes_its_path_as_text(gmm, tmp_path):
    soundfile.write(tmp_path / "a.wav", TAKES[0][2], 8000)
    assert gmm.recognize(Utterance(str(tmp_path / "a.wav"))) == gmm.recognize(tmp_path / "a.wav")


def test_audio_past_the_limit_is_refused(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.wav", TAKES[0][2], 8000)
    monkeypatch.setattr(limits, "AUDIO_HOURS", 0)
    with pytest.raises(HybridError, match="longer than 0 hours"):
        read_audio(tmp_path / "a.wav")


@FFMPEG
def test_m4a_with_and_without_ffmpeg(gmm, tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.wav", say("two").samples, 8000)
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", tmp_path / "a.wav", "-ar", "44100", tmp_path / "-a b.m4a"],
        check=True,
    )
    assert gmm.recognize(tmp_path / "-a b.m4a").text == "two"
    monkeypatch.setenv("PATH", "")
    with pytest.raises(HybridError, match="M4A, which needs ffmpeg"):
        read_audio(tmp_path / "-a b.m4a")


def test_public_wav_samples(shared, caplog):
    for path in sorted((shared / "formats" / "wav").glob("*.wav")):
        caplog.clear()
        if "no-data" in path.name:
            with pytest.raises(HybridError, match=r"cut off|no samples"):
                read_audio(path)
            continue
        samples, rate, _ = read_audio(path)
        assert f"{rate}Hz" in path.name
        np.testing.assert_allclose(
            samples, soundfile.read(path, always_2d=True)[0].mean(1), atol=1e-6
        )
        assert ("cut off" in caplog.text) == ("early-eof" in path.name)


@pytest.mark.parametrize("name", ["123_2alaw", pytest.param("123_1pcle_shn", marks=FFMPEG)])
def test_public_sphere_samples_equal_their_twins(shared, name):
    ours, twin = (
        read_audio(shared / "formats" / "sphere" / file)
        for file in (f"{name}.sph", f"{name.removesuffix('_shn')}.wav")
    )
    assert ours.rate == twin.rate
    np.testing.assert_array_equal(ours.values, twin.values)
