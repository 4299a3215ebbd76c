import json
import os
import shutil

import numpy as np
import pytest
import safetensors.torch
import torch
from support import ROOT, say

from hybrid import HybridError, Recognizer
from hybrid.models import storage

SAVED = ROOT / "tests" / "saved"


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.safetensors")), ids=lambda path: path.stem)
def test_models_of_every_released_format_still_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    model, samples = Recognizer.load(path, "cpu"), np.sin(np.arange(4000) ** 1.3 / 30)
    np.testing.assert_allclose(
        model.scores(samples, 8000)[::12, :5], expected["scores"], rtol=2e-3, atol=2e-2
    )
    assert model.recognize(say("two").samples, 8000).text == "two"
    if "rescored" in expected:
        found = model.recognize(say("two").samples, 8000, nbest=1).alternatives[0].score
        assert found == pytest.approx(expected["rescored"], abs=0.1)
    assert model.settings.items() >= expected["settings"].items()


def test_the_present_format_has_saved_models():
    assert len(list(SAVED.glob(f"format{storage.FORMAT_VERSION}-*.safetensors"))) >= 5


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-100], "damaged"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: b"", "damaged"),
        (lambda data: b"\xff" * 8 + data[8:], "header claims"),
        (lambda data: data.replace(b'\\"format\\": 3', b'\\"format\\": 9'), "format 9.*upgrade"),
        (lambda data: safetensors.torch.save({"a": torch.ones(1)}), "not a hybrid model"),
    ],
)
def test_bad_checkpoints_are_named(model_file, tmp_path, damage, message):
    (tmp_path / "bad").write_bytes(damage(model_file("gmm").read_bytes()))
    with pytest.raises(HybridError, match=f"bad.*{message}"):
        Recognizer.load(tmp_path / "bad")


@pytest.mark.parametrize(
    "failure", [OSError(28, "No space left on device"), KeyboardInterrupt()], ids=repr
)
def test_a_failed_save_leaves_the_previous_model(gmm, model_file, tmp_path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    shutil.copy(model_file("dtw"), tmp_path / "model")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((HybridError, KeyboardInterrupt)):
        gmm.save(tmp_path / "model")
    assert Recognizer.load(tmp_path / "model").settings["emission"] == "dtw"
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_model_beside_another_borrows_from_it_and_is_whole_when_saved_again(gmm, tmp_path):
    first, second, third = (tmp_path / name for name in "abc")
    gmm.save(first)
    gmm.configure(grammar="loop").save(second, beside=first)
    assert second.stat().st_size < first.stat().st_size / 2
    Recognizer.load(second).save(third)
    first.unlink()
    with pytest.raises(HybridError, match="shares its words"):
        Recognizer.load(second)
    assert Recognizer.load(third).recognize(say("one two").samples, 8000).text == "one two"
    with pytest.raises(HybridError, match="another file"):
        gmm.save(third, beside=third)
