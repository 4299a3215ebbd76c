"""Training on a real card, against the CPU."""

import pytest
import torch
from stand_in import without_replays
from support import QUICK, SMALL_LATTICE_FREE, SMALL_TDNN, say
from torch.testing import assert_close

import hybrid
from hybrid import Recognizer
from hybrid.emissions import EMISSIONS
from hybrid.training import capture, distributed
from hybrid.training.stages import backprop

pytestmark = pytest.mark.gpu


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


# LF-MMI adds in no fixed order, and with it two launched runs of a TDNN drift 0.8 apart.
FRAMEWISE_TDNN = SMALL_TDNN | {"emission": "tdnn", "training.criterion": "cross-entropy"}


@pytest.mark.parametrize("changes", [{}, SMALL_LATTICE_FREE, FRAMEWISE_TDNN])
def test_replayed_updates_equal_those_that_are_launched(changes, sentences, monkeypatch):
    """With plain Adam in float32, where the card's order of adding changes little."""
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", True)
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    settings = QUICK | changes | {"training.optimizer": "adamw", "training.mixed_precision": False}
    settings |= {"training.rounds": 1, "training.epochs": 2, "training.learning_rate": 1e-3}

    def scores():
        options = {"lexicon": sentences.lexicon, "settings": settings, "device": "cuda"}
        return hybrid.train(sentences.train, **options).scores(say("six").samples, 8000)

    replayed = scores()
    with without_replays():
        assert_close(replayed, scores(), atol=0.02, rtol=0)


def test_a_full_card_halves_the_batch_and_goes_on(sentences, monkeypatch):
    kind, sizes = EMISSIONS["mlp"], set()
    room = 250  # rows: more than a padded piece has, and fewer than a batch

    def greedy(self, network, inputs, chosen, logits=kind.logits):
        if len(chosen) > room:
            torch.empty(2**42, device="cuda")
        sizes.add(len(chosen))
        return logits(self, network, inputs, chosen)

    monkeypatch.setattr(kind, "logits", greedy)
    settings = QUICK | SMALL_LATTICE_FREE | {"training.batch_frames": 1200, "training.epochs": 50}
    model = hybrid.train(sentences.train, lexicon=sentences.lexicon, settings=settings)
    assert hybrid.evaluate(model, sentences.test).wer < 0.3
    assert 0 < max(sizes) <= room


def test_work_whose_graph_finds_no_room_is_launched_instead():
    def doubled(values):
        twice = 2 * values
        if torch.cuda.is_current_stream_capturing():
            torch.empty(2**42, device="cuda")
        return twice

    with capture.capturing(torch.device("cuda"), True) as replayed:
        function = replayed(doubled)
        assert [function(torch.full([1], n, device="cuda")).item() for n in range(3)] == [0, 2, 4]


def test_finetuning(model_file, words):
    model = hybrid.finetune(Recognizer.load(model_file("mlp"), "cuda"), words.train)
    assert hybrid.evaluate(model, words.test).errors <= 1


def test_a_resumed_run_meets_the_same_batches(words, tmp_path, monkeypatch):
    """A card adds in no fixed order, so the losses agree closely and not to the bit."""
    options = {"settings": QUICK | {"training.save_seconds": 0}, "device": "cuda"}
    unbroken = hybrid.train(words.train, **options)
    end_round = backprop._end_round

    def interrupted(run, plan, number):
        if number == 1:
            raise KeyboardInterrupt
        return end_round(run, plan, number)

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
        model = hybrid.train(words.train, settings=QUICK, device="cuda")
    finally:
        distributed.leave()
    assert hybrid.evaluate(model, words.test).errors <= 1
