import pickle

import numpy as np
import pytest
from support import QUICK, TAKES, htk_file, kaldi_matrix, write

import hybrid
from hybrid import HybridError
from hybrid.data.audio import read_audio
from hybrid.data.corpora.detection import read_corpus
from hybrid.data.feature_files import read_entry
from hybrid.data.signals import read_signal
from hybrid.data.transcripts import read_transcript


def test_feature_files_stand_in_for_audio(tmp_path):
    rng, rows = np.random.default_rng(0), ["path,text"]
    for word, sign in ("up", 1), ("down", -1):
        values = (sign * np.linspace(-3, 3, 30)[:, None] + rng.normal(size=(30, 4))).astype(
            np.float32
        )
        np.save(tmp_path / f"{word}.npy", values)
        (tmp_path / f"{word}.htk").write_bytes(htk_file(values, False))
        (tmp_path / f"{word}.mfc").write_bytes(htk_file(values, True))
        (tmp_path / f"{word}.ark").write_bytes(
            b"k " + kaldi_matrix(values, "CM" if sign > 0 else "FM")
        )
        rows += [f"{word}.{suffix},{word}" for suffix in ("npy", "htk", "mfc", "ark", "ark:2")]
        for utterance in read_corpus(write(tmp_path / "a.csv", "\n".join(rows)))[-5:]:
            np.testing.assert_allclose(read_signal(utterance).values, values, atol=0.05)
    model = hybrid.train(
        tmp_path / "a.csv", settings=QUICK | {"training.epochs": 100, "units.silence_states": 0}
    )
    assert hybrid.evaluate(model, tmp_path / "a.csv").errors == 0
    with pytest.raises(HybridError, match="holds audio, but the model takes features"):
        model.recognize(TAKES[0][2], 8000)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    (tmp_path / "a.ark").write_bytes(b"k PKL" + pickle.dumps(np.ones((2, 2))))
    for name in "a.npy", "a.ark":
        with pytest.raises(HybridError, match="not a feature file"):
            read_entry(tmp_path / name)


def test_public_textgrid_htk_and_kaldi_samples(shared):
    formats = shared / "formats"
    texts = {
        path.stem: read_transcript(path, None).text.lower()
        for path in (formats / "textgrid").glob("*.TextGrid")
        if "phones" not in path.name
    }
    assert texts == {
        "mary": "mary rolled the barrel",
        "mary_longfile": "mary rolled the barrel",
        "bobby_words": "bobby ripped the ledger",
    }
    assert {
        round(len(signal.values) / signal.rate, 2)
        for signal in map(read_audio, (formats / "textgrid").glob("bobby*.wav"))
    } == {1.19}
    assert read_entry(formats / "htk" / "file.htk").values.shape == (623, 39)
    with pytest.raises(HybridError, match="no header"):
        read_audio(formats / "htk" / "file.raw")
    frames = dict(
        line.split() for line in (formats / "kaldi" / "utt2num_frames").read_text().splitlines()
    )
    assert {
        one.name: str(len(read_signal(one).values)) for one in read_corpus(formats / "kaldi")
    } == frames
