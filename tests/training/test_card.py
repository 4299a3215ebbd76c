"""Training on a real card, against the CPU."""

import pytest
import torch
from support import QUICK, say
from torch.testing import assert_close

import hybrid
from hybrid import Recognizer
from hybrid.emissions import EMISSIONS
from hybrid.training import distributed
from hybrid.training.stages import backprop

pytestmark = pytest.mark.gpu
SMALL_TDNN = {"tdnn": {"layers": 2, "width": 48, "bottleneck": 16}}


def assert_hear_alike(first, second):
    samples = say("six").samples
    scores = (model.scores(samples, 8000).cpu() for model in (first, second))
    assert_close(*scores, atol=0.05, rtol=1e-3)


@pytest.mark.parametrize("emission", EMISSIONS)
def test_a_model_from_the_card_works_on_the_cpu(emission, words, tmp_path):
    path = tmp_path / "model"
    model = hybrid.train(words.train, path, emission=emission, settings=QUICK, device="cuda")
    assert hybrid.evaluate(model, words.test).errors <= 1
    assert_hear_alike(model, Recognizer.load(path, "cpu"))


def test_a_model_from_the_cpu_works_on_the_card(model_file):
    assert_hear_alike(*(Recognizer.load(model_file("mlp"), device) for device in ("cuda", "cpu")))


def test_training_without_augmentation(words):
    model = hybrid.train(words.train, settings=QUICK | {"augment.enabled": False}, device="cuda")
    assert hybrid.evaluate(model, words.test).errors <= 2


def test_lattice_free_mmi(sentences):
    settings = QUICK | SMALL_TDNN | {"training.batch_frames": 600, "training.learning_rate": 0.01}
    model = hybrid.train(
        sentences.train,
        emission="tdnn",
        lexicon=sentences.lexicon,
        settings=settings,
        device="cuda",
    )
    assert hybrid.evaluate(model, sentences.test).wer < 0.15


def test_a_resumed_run_meets_the_same_batches(words, tmp_path, monkeypatch):
    """A card adds in no fixed order, so the losses agree closely and not to the bit."""
    options = {"settings": QUICK | {"training.save_seconds": 0}, "device": "cuda"}
    unbroken = hybrid.train(words.train, **options)
    end_round = backprop._end_round

    def interrupted(run, lesson, number):
        if number == 1:
            raise KeyboardInterrupt
        return end_round(run, lesson, number)

    with monkeypatch.context() as patch:
        patch.setattr(backprop, "_end_round", interrupted)
        with pytest.raises(KeyboardInterrupt):
            hybrid.train(words.train, tmp_path / "model", **options)
    resumed = hybrid.train(words.train, tmp_path / "model", resume=True, **options)
    assert resumed.history[-1]["loss"] == pytest.approx(unbroken.history[-1]["loss"], rel=0.02)


def test_a_caller_s_group_with_nccl_alone(words):
    store = torch.distributed.HashStore()
    torch.distributed.init_process_group("nccl", store=store, rank=0, world_size=1)
    try:
        model = hybrid.train(words.train, emission="gmm", settings=QUICK, device="cuda")
    finally:
        distributed.leave()
    assert hybrid.evaluate(model, words.test).errors <= 1
