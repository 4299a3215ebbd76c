"""Training in bfloat16, which is emulated here where the processor lacks it."""

import pytest
import torch
from support import QUICK

import hybrid
from hybrid.tensors import bfloat16_pays
from hybrid.training.stages import updates
from hybrid.training.stages.optimizer import Optimizer


@pytest.mark.parametrize("is_native", [False, True])
def test_a_cpu_uses_it_only_natively_and_for_a_large_network(is_native, monkeypatch):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: is_native)
    assert bfloat16_pays(torch.device("cpu"), 5_000_000) == is_native
    assert not bfloat16_pays(torch.device("cpu"), 300_000)


@pytest.mark.parametrize("products", [None, torch.bfloat16])
def test_soap_solves_correlated_least_squares(products):
    torch.manual_seed(0)
    inputs, truth = torch.randn(200, 12).cumsum(1), torch.randn(12, 5)
    weights, state = torch.nn.Parameter(torch.zeros(12, 5)), {}
    optimizer = Optimizer([weights], state, 0.0, True, products)
    for step in range(1, 400):
        weights.grad = None
        (inputs @ (weights - truth)).square().mean().backward()
        optimizer.step(step, 0.1 * (1 - step / 400))
    assert (weights - truth).abs().max() < 0.01
    assert {value.dtype for value in state.values()} == {torch.float32}


def test_a_network_learns_in_it_unless_the_setting_forbids(words, model_file, monkeypatch):
    plain = hybrid.Recognizer.load(model_file("mlp"), "cpu").network.output.weight
    monkeypatch.setattr(updates, "bfloat16_pays", lambda *_: True)
    for mixed in False, True:
        settings = QUICK | {"training.mixed_precision": mixed}
        model = hybrid.train(words.train, settings=settings, device="cpu")
        assert torch.equal(model.network.output.weight, plain) != mixed
        assert hybrid.evaluate(model, words.test).wer <= 0.1
