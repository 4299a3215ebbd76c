"""Models on an encoder: trained, saved, moved and used."""

import collections
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import stand_in
import torch
import transformers
from support import (
    QUICK,
    QUICK_FLAGS,
    SENTENCES,
    WORDS,
    need_hub,
    rows_of,
    say,
    tiny_encoder,
    write,
)
from torch.testing import assert_close

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.decoding.said import Said
from hybrid.emissions import EMISSIONS
from hybrid.encoders import loading
from hybrid.features.encoder import EncoderFrontEnd
from hybrid.recognition.edges import held_near

BRIEF = QUICK | {"encoder.copies": 0, "network.stream": 32, "network.reduced": 16}
ROWS = rows_of(WORDS, range(6))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A random encoder. Its convolutions still pass on enough of the spectrum."""
    path = tmp_path_factory.mktemp("Encoder")
    tiny_encoder("whisper").save_pretrained(path)
    return path


@pytest.fixture
def heard(monkeypatch):
    """How often the encoder has heard each clip."""
    counts, encoded = collections.Counter(), EncoderFrontEnd._encoded

    def counting(front_end, clips):
        counts.update(clip.numpy().tobytes() for clip in clips)
        return encoded(front_end, clips)

    monkeypatch.setattr(EncoderFrontEnd, "_encoded", counting)
    return counts


def forget_encoders():
    loading.EMBEDDED.clear()
    loading.frozen_layers.cache_clear()
    loading.all_layers.cache_clear()


@pytest.mark.parametrize("emission", EMISSIONS)
def test_every_emission_learns_on_it(folder, emission, tmp_path):
    settings = BRIEF | {"tdnn.width": 32, "tdnn.bottleneck": 32, "training.epochs": 25}
    hybrid.train(ROWS, tmp_path / "model", emission=emission, encoder=folder, settings=settings)
    assert hybrid.evaluate(tmp_path / "model", ROWS).wer < 0.15


def test_a_comparison_hears_each_recording_and_copy_once(folder, heard):
    settings = BRIEF | {"encoder.copies": 1, "augment.non_speech": 0, "training.epochs": 2}
    test = rows_of(WORDS, [20])
    hybrid.compare(ROWS, test, encoder=folder, settings=settings)
    assert sorted(heard.values()) == [1] * (2 * len(ROWS) + len(test))


def test_a_file_names_its_encoder_or_embeds_it(folder, tmp_path, run, words):
    own, samples = shutil.copytree(folder, tmp_path / "Own"), say("six").samples
    flags = "--encoder", own, "--emission", "gmm", "--set", "encoder.copies=0", *QUICK_FLAGS
    trained = run("train", words.test, "--out", tmp_path / "small", *flags)
    assert "GB in" in trained.err
    model = Recognizer.load(tmp_path / "small")
    scores = model.scores(samples, 8000)
    model.configure(settings={"encoder.embed": True}).save(tmp_path / "whole")
    own.rename(tmp_path / "Moved")
    forget_encoders()
    assert str(own) in run("info", tmp_path / "small").out
    with pytest.raises(HybridError, match=r"encoder\.name=FOLDER"):
        Recognizer.load(tmp_path / "small").scores(samples, 8000)
    moved = model.configure(settings={"encoder.name": str(tmp_path / "Moved")})
    assert_close(moved.scores(samples, 8000), scores)
    pickled = pickle.dumps(Recognizer.load(tmp_path / "whole"))
    shutil.rmtree(tmp_path / "Moved")
    forget_encoders()
    assert_close(pickle.loads(pickled).scores(samples, 8000), scores)


def test_edges_long_recordings_and_fine_tuning(folder, sentences):
    rows, settings = rows_of(SENTENCES, range(6)), BRIEF | {"training.batch_frames": 600}
    model = hybrid.train(rows, encoder=folder, lexicon=sentences.lexicon, settings=settings)
    speech = say("two nine one", 3)
    edges = [
        (word.start, word.end) for word in model.align(speech.samples, "two nine one", 8000).words
    ]
    np.testing.assert_allclose(edges, speech.spans, atol=0.05)
    long = np.concatenate([speech.samples, np.zeros(50 * 8000), speech.samples])
    found = model.align(long, "two nine one two nine one", 8000).words
    assert found[3].start == pytest.approx(50 + len(speech.samples) / 8000 + edges[0][0], abs=0.1)
    assert not [word for word in model.recognize(long, 8000).words if 3 < word.start < 50]
    tuned = hybrid.finetune(model, rows[:9], settings={"finetune.updates": 6})
    assert tuned.settings["encoder.digest"] == model.settings["encoder.digest"]


def test_only_the_top_layers_learn(folder, heard, tmp_path):
    settings = BRIEF | {"encoder.unfreeze": 1, "tdnn.width": 32, "training.epochs": 8}
    model = hybrid.train(ROWS, tmp_path / "model", encoder=folder, settings=settings)
    assert set(heard.values()) == {1}
    (changes,) = model.network.encoder.changes
    assert all(change.any() for change in changes if change.ndim == 2)
    samples = say("two").samples
    forget_encoders()
    assert_close(
        Recognizer.load(tmp_path / "model").scores(samples, 8000), model.scores(samples, 8000)
    )


@pytest.mark.parametrize("route", ["named", "changed", "learning"])
def test_the_class_takes_a_transformers_model(folder, heard, tmp_path, route):
    theirs = transformers.AutoModel.from_pretrained(folder)
    with torch.no_grad():
        theirs.encoder.conv1.bias += route == "changed"

    def network(features, states):
        return hybrid.Encoder(theirs, states, frozen=route != "learning")

    settings = BRIEF | {"features": {"kind": "waveform", "sample_rate": 16000}}
    settings |= {"training.epochs": 1, "training.rounds": 1}
    model = hybrid.train(ROWS, tmp_path / "model", network=network, settings=settings)
    assert set(heard.values()) == (set() if route == "learning" else {1})
    assert model.settings["encoder.embed"] == (route == "changed")
    samples = say("two").samples
    scores = model.scores(samples, 8000)
    forget_encoders()
    assert_close(Recognizer.load(tmp_path / "model", network=network).scores(samples, 8000), scores)


def test_a_disk_without_room_is_found_before_anything_is_encoded(folder, heard, monkeypatch):
    usage = shutil.disk_usage(folder)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=10))
    with pytest.raises(HybridError, match="set TMPDIR"):
        hybrid.train(ROWS, encoder=folder)
    assert not heard


def test_a_model_may_be_a_repository_in_the_hub_s_cache(model_file, tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--someone--digits", "a" * 40
    write(repository / "refs" / "main", commit)
    (repository / "snapshots" / commit).mkdir(parents=True)
    shutil.copy(model_file("gmm"), repository / "snapshots" / commit / "model.safetensors")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert Recognizer.load("someone/digits").recognize(say("six").samples, 8000).text == "six"


def test_other_models_never_import_transformers(model_file):
    code = f"""
import sys, numpy, hybrid
hybrid.Recognizer.load({str(model_file("mlp"))!r}).recognize(numpy.arange(4000.0) % 7, 8000)
assert not {{"transformers", "huggingface_hub"}} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.gpu
@pytest.mark.parametrize("unfreeze", [0, 1])
def test_on_a_card(folder, tmp_path, unfreeze):
    settings = BRIEF | {"encoder.unfreeze": unfreeze, "training.epochs": 25}
    hybrid.train(ROWS, tmp_path / "model", encoder=folder, settings=settings, device="cuda")
    for device in "cuda", "cpu":
        assert hybrid.evaluate(Recognizer.load(tmp_path / "model", device), ROWS).wer < 0.2


@pytest.mark.filterwarnings("ignore:Triton does not run on meta")
def test_no_tensor_strays_from_the_device(folder):
    settings = BRIEF | {"encoder.copies": 1, "training.epochs": 1, "training.iterations": 2}
    with stand_in.stand_in() as device:
        model = hybrid.train(ROWS[::3], encoder=folder, settings=settings, device=device)
        assert model.scores(say("two").samples, 8000).device == device
    forget_encoders()


def test_a_real_encoder_from_the_hub(tmp_path):
    need_hub("openai/whisper-tiny")
    settings = QUICK | {"encoder.copies": 0, "augment.non_speech": 0}
    hybrid.train(ROWS, tmp_path / "model", encoder="openai/whisper-tiny", settings=settings)
    forget_encoders()
    model = Recognizer.load(tmp_path / "model")
    assert (len(model.settings["encoder.revision"]), model.settings["encoder.layer"]) == (40, 3)
    assert (tmp_path / "model").stat().st_size < 4e6
    assert hybrid.evaluate(model, rows_of(WORDS, range(20, 24))).errors <= 1


def test_the_gmm_moves_an_encoder_model_s_edges_only_within_a_row():
    rough = [Said(0, None, np.array([9, 12, 30]), None)]
    fine = [Said(0, None, np.array([2, 12, 31]), None)]
    assert held_near(fine, rough, 1)[0].bounds.tolist() == [8, 12, 31]


def test_a_head_starts_from_the_states_of_a_mel_model(folder, phones, sentences):
    settings = {"training.epochs": 25, "training.batch_frames": 600, "network.stream": 32}
    options = {"encoder": folder, "lexicon": sentences.lexicon, "settings": settings}
    with pytest.raises(HybridError, match="sample_rate=16000"):
        hybrid.train(sentences.train, start_from=phones, **options)
    wide = QUICK | {"emission": "gmm", "features.sample_rate": 16000}
    base = hybrid.train(sentences.train, lexicon=sentences.lexicon, settings=wide)
    head = hybrid.train(sentences.train, start_from=base, **options)
    assert head.columns == base.columns
    assert head.settings["features.kind"] == "encoder"
    assert hybrid.evaluate(head, sentences.train).wer < 0.3
