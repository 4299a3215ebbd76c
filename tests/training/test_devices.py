"""Whole workflows on a stand-in for a card, so that a stray CPU tensor fails here."""

import numpy as np
import pytest
import stand_in
import torch
from support import QUICK, SMALL_LATTICE_FREE, WORDS, rows_of, say, write

import hybrid
from hybrid import HybridError, tensors
from hybrid.models import rescorers
from hybrid.tensors import splitting_on_full_memory
from hybrid.training import distributed, watchdog
from hybrid.training.corpus import examples

pytestmark = pytest.mark.filterwarnings("ignore:Triton does not run on meta")
BRIEF = QUICK | {
    "training.iterations": 2,
    "training.epochs": 1,
    "training.rounds": 2,
    "tdnn": {"layers": 1, "width": 16, "bottleneck": 8},
}
LARGE_PARTS = {
    "tdnn.kind": "gated",
    "network.filters": 4,
    "augment.bend": 0.03,
    "augment.contrast": 0.1,
}


@pytest.fixture
def device():
    with stand_in.stand_in() as found:
        yield found


def test_the_stand_in_refuses_what_a_card_does(device):
    values = torch.tensor([1.0, 2.0], device=device)
    assert (2 * values).tolist() == [2, 4]
    with pytest.raises(RuntimeError, match="same device"):
        values + torch.ones(2)
    with pytest.raises(TypeError, match="numpy"):
        values.numpy()


@pytest.mark.parametrize(
    ("emission", "changes"),
    [
        *((name, {}) for name in ("mlp", "tdnn", "gmm", "discrete", "predictor", "dtw")),
        *((name, LARGE_PARTS) for name in ("mlp", "tdnn")),
    ],
)
def test_training_finetuning_recognition_and_alignment(device, emission, changes, words, tmp_path):
    has_phones = emission != "dtw"
    rows = rows_of(["one two", "six nine"] if has_phones else WORDS, range(2))
    options = {"emission": emission, "lexicon": words.lexicon if has_phones else None}
    hybrid.train(rows, tmp_path / "model", settings=BRIEF | changes, device=device, **options)
    model, samples = hybrid.Recognizer.load(tmp_path / "model", device), say("one two").samples
    if model.emission.can_adapt and has_phones:
        model = hybrid.finetune(model, rows, settings={"finetune.updates": 3})
        model.save(tmp_path / "model")
    on_cpu = hybrid.Recognizer.load(tmp_path / "model", "cpu")
    assert model.scores(samples, 8000).device == device
    for search in ["exact", "tree"][: 1 + has_phones]:
        pair = (one.configure(settings={"decoding.search": search}) for one in (model, on_cpu))
        assert len({one.recognize(samples, 8000, nbest=2).text for one in pair}) == 1
    ours, theirs = (one.align(samples, "one two", 8000).words for one in (model, on_cpu))
    assert [word.end for word in ours] == [word.end for word in theirs]


def test_a_rescorer(device, tmp_path):
    text = write(tmp_path / "text.txt", "One two six. " * 50)
    hybrid.train_rescorer(text, tmp_path / "rescorer", width=8, device=device)
    assert rescorers.load(tmp_path / "rescorer").projection.weight.isfinite().all()


def test_an_hmm(device):
    frames = np.repeat([[0.0], [9.0]], 20, 0) + np.random.default_rng(0).normal(size=(40, 1))
    states = hybrid.HMM(2, n_mix=2, device=device).fit(frames).predict(frames)
    assert np.flatnonzero(np.diff(states)).tolist() == [19]


def test_a_full_card_splits_the_batch_and_at_last_names_the_setting():
    done = []

    def attempt(part, share):
        if len(part) > 2 or "huge" in part:
            raise torch.OutOfMemoryError
        done.append((part, share))

    def halves(part):
        return [part[: len(part) // 2], part[len(part) // 2 :]] * (len(part) > 1)

    splitting_on_full_memory(attempt, [1, 2, 3, 4], halves, done.clear)
    assert done == [([1, 2], 0.5), ([3, 4], 0.5)]
    with pytest.raises(HybridError, match=r"lower network\.hidden"):
        splitting_on_full_memory(attempt, [1, "huge"], halves, done.clear)


def test_an_expanded_tensor_can_be_pinned(monkeypatch):
    def as_torch_pins(tensor):
        return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype).copy_(tensor)

    monkeypatch.setattr(torch.Tensor, "pin_memory", as_torch_pins)
    assert tensors.pinned(torch.arange(2).expand(2, -1)).tolist() == [[0, 1], [0, 1]]


def test_auto_takes_the_cpu_where_the_card_cannot_run_a_kernel(monkeypatch, caplog):
    def no_kernel(*arguments, **options):
        raise RuntimeError("CUDA error: no kernel image is available")

    monkeypatch.setattr(tensors, "_best_device", tensors._best_device.__wrapped__)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "zeros", no_kernel)
    assert tensors.choose_device("auto").type == "cpu"
    assert "no kernel image" in caplog.text


def test_an_nccl_error_is_shown():
    with (
        pytest.raises(HybridError, match="ncclInvalidUsage: duplicate GPU"),
        watchdog.watching(torch.distributed.HashStore(), 0, 2),
    ):
        raise RuntimeError("NCCL error: ncclInvalidUsage: duplicate GPU")


@pytest.mark.parametrize(
    ("backends", "expected"), [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu")]
)
def test_the_host_s_sums_go_where_the_caller_s_group_reaches(monkeypatch, backends, expected):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda: backends)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    assert distributed._reachable(torch.device("cpu")).type == expected


def test_batches_that_are_prepared_ahead_give_the_same_model(monkeypatch):
    rows, ahead = rows_of(WORDS, range(2)), examples.prepared_ahead
    in_turn = hybrid.train(rows, settings=BRIEF, device="cpu").network.state_dict()
    monkeypatch.setattr(
        examples, "prepared_ahead", lambda *given: ahead(*given[:-1], stand_in.DEVICE)
    )
    threaded = hybrid.train(rows, settings=BRIEF, device="cpu").network.state_dict()
    torch.testing.assert_close(threaded, in_turn, atol=0, rtol=0)


@pytest.mark.parametrize("changes", [{}, SMALL_LATTICE_FREE, {"emission": "tdnn"}])
def test_a_replayed_update_is_the_update(device, changes, words):
    """The stand-in also refuses a wait, a copy from the host or a draw on it within a capture."""
    rows = rows_of(["one two", "six nine"], range(2))
    settings = BRIEF | changes | {"training.rounds": 1, "training.epochs": 5}

    def weights(replays):
        with stand_in.with_cuda_graphs(replays):
            model = hybrid.train(rows, lexicon=words.lexicon, settings=settings, device=device)
        return {name: one.cpu() for name, one in model.network.state_dict().items()}

    before = stand_in.launches["replay"]
    torch.testing.assert_close(weights(replays=True), weights(replays=False))
    assert stand_in.launches["replay"] > before + 12
