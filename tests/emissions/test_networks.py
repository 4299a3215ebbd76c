"""The built-in networks, against convolutions and their own gradients."""

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

from hybrid.emissions import OwnCode, new_emission, tdnn
from hybrid.emissions.networks.mlp import FILTER_BANDS, FILTER_STEP, BandFilters, FastLinear
from hybrid.graph.units import Units
from hybrid.settings import Settings

BANDS = 10


@pytest.fixture(params=["factorised", "gated"])
def emission(request):
    torch.manual_seed(0)
    shape = {"kind": request.param, "layers": 3, "width": 16, "bottleneck": 8}
    settings = Settings().updated({"emission": "tdnn", "tdnn": shape})
    return new_emission(settings, BANDS, Units(["A", "B"], [2, 2]), OwnCode()).eval()


def test_a_row_depends_on_no_frame_beyond_the_reach(emission):
    frames, middle = torch.randn(1, 3 * 41, BANDS, requires_grad=True), 20
    emission.network(frames)[0, middle].sum().backward()
    rows = frames.grad[0].abs().sum(1).nonzero() // 3
    assert emission.network.reach - 1 <= (rows - middle).abs().max() <= emission.network.reach


def test_neither_its_batch_nor_chunking_changes_an_utterances_scores(emission, monkeypatch):
    frames = torch.randn(2, 100, BANDS)
    alone = emission(frames[1:, :61])[0]
    monkeypatch.setattr(tdnn, "CHUNK_ROWS", 8)
    assert_close(emission(frames, [100, 61])[1, : len(alone)], alone)


@pytest.mark.parametrize("bands", [3, 8, 13, 40])
def test_band_filters_are_a_convolution_that_covers_every_band(bands):
    torch.manual_seed(bands)
    filters, windows = BandFilters(5, bands, 4), torch.randn(7, 5, bands, requires_grad=True)
    found = filters(windows.flatten(1))
    weights, padded = (
        filters.layer.weight.view(4, 5, -1),
        functional.pad(windows, (0, FILTER_BANDS)),
    )
    slid = functional.conv1d(padded, weights, filters.layer.bias, FILTER_STEP)
    assert_close(found, functional.silu(slid).mT.flatten(1)[:, : filters.outputs])
    found.sum().backward()
    assert windows.grad.all()


def test_a_fast_layer_gives_what_it_gives_in_training():
    layer, rows = FastLinear(24, 10), torch.randn(3, 24, 7).mT
    expected = layer(rows)
    with torch.no_grad():
        torch.testing.assert_close(layer(rows), expected)
