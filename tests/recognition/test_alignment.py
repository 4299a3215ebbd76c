import numpy as np
import pytest
import soundfile
from support import WORDS, say

from hybrid import Recognizer
from hybrid.data.synthetic import DIGITS
from hybrid.decoding.alignment import search


@pytest.mark.parametrize("cells", [10**12, 0], ids=["exact", "beam"])
def test_a_long_recording_with_one_wrong_word(phones, monkeypatch, cells):
    monkeypatch.setattr(search, "EXACT_CELLS", cells)
    said = np.random.default_rng(0).choice(WORDS, 80).tolist()
    speech, written = say(" ".join(said)), [*said[:40], "four", *said[41:]]
    words = phones.align(speech.samples, " ".join(written), 8000).words
    assert min(words, key=lambda word: word.confidence) is words[40]
    assert (
        np.mean(
            [
                start < (word.start + word.end) / 2 < end
                for word, (start, end) in zip(words, speech.spans, strict=True)
            ]
        )
        > 0.98
    )


def test_a_quiet_speaker_beside_a_loud_one_is_aligned(shared):
    takes = [(digit, take) for take in range(3) for digit in range(10)]
    names = [f"{digit}_{who}_{take}.wav" for digit, take in takes for who in ("jackson", "theo")]
    clips = [soundfile.read(shared / "corpora/fsdd/recordings" / name)[0] for name in names]
    said = [list(DIGITS)[int(name[0])] for name in names]
    edges = np.cumsum([0, *map(len, clips)]) / 8000
    words = Recognizer.load("digits").align(np.concatenate(clips), " ".join(said), 8000).words
    middles = np.array([(word.start + word.end) / 2 for word in words])
    assert np.mean((edges[:-1] < middles) & (middles < edges[1:])) > 0.96  # at one level, 0.92
