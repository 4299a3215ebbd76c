"""Each change of voice, with the others turned off."""

import math

import torch
from torch.testing import assert_close

from hybrid.features.augment import augmented, retime
from hybrid.features.frontend import FrontEnd, resolve_features
from hybrid.settings import Augment, Features

BANDS, PIECES, FRAMES = 40, 64, 4
NOTHING = {name: 0 for name in Augment.model_fields if name != "enabled"}


def changed(spectrum, **settings):
    """[PIECES, BANDS] copies of a steady sound."""
    torch.manual_seed(0)
    features = resolve_features(Features(bands=BANDS, normalize="none"), "fbank", 16000)
    own, lengths = Augment(**NOTHING | settings), torch.full([PIECES], FRAMES)
    retimed = retime(
        own, lengths, torch.zeros(2, PIECES, dtype=torch.bool), False, torch.Generator()
    )
    frames, trust = spectrum.expand(PIECES, FRAMES, BANDS), torch.zeros(PIECES)
    front_end = FrontEnd(features, BANDS)
    return augmented(front_end, own, frames, retimed, trust, torch.ones(1, BANDS))[:, 0]


def test_a_warp_moves_two_formants_together_and_a_bend_moves_each_its_own_way():
    places = torch.arange(BANDS) % (BANDS // 2) - 10.0
    formants, parting = 3 * torch.exp(-(places**2) / 8), []
    for settings in {"warp": 0.1}, {"bend": 0.05}:
        shifts = (changed(formants, **settings) * places).view(PIECES, 2, -1).sum(2)
        parting.append((shifts.prod(1) < 0).float().mean())
    assert parting[0] < 0.05
    assert parting[1] > 0.4


def test_contrast_scales_all_bands_alike_within_its_bound():
    spectrum = torch.linspace(1, 2, BANDS)
    logs = (changed(spectrum, contrast=0.2) / spectrum).log()
    assert_close(logs, logs[:, :1].expand_as(logs), atol=1e-4, rtol=0)
    assert 0.15 < logs.abs().max() < 0.201


def test_a_whole_recording_keeps_the_flat_floor_that_recognition_gives():
    features = resolve_features(Features(bands=BANDS, prior_frames=1e9), "fbank", 16000)
    own, lengths = Augment(**NOTHING | {"equalizer_db": 6}), torch.full([PIECES], FRAMES)
    retimed = retime(
        own, lengths, torch.zeros(2, PIECES, dtype=torch.bool), False, torch.Generator()
    )
    loud_then_closed = torch.tensor([0.0, 0.0, -28.0, -28.0])[:, None].expand(PIECES, -1, BANDS)
    front_end, sounds = FrontEnd(features, BANDS), torch.ones(1, BANDS)
    spreads = augmented(front_end, own, loud_then_closed, retimed, None, sounds).std(2).amax(0)
    assert spreads[0] > 1
    assert spreads[-1] < 0.01


def test_faster_speech_only_widens_the_fast_side():
    own, lengths = Augment(**NOTHING | {"tempo": 0.1, "faster": 0.3}), torch.full([500], 1000)
    ends = torch.ones(2, 500, dtype=torch.bool)
    logs = (1000 / retime(own, lengths, ends, False, torch.Generator()).lengths).log()
    assert -0.101 < logs.min() < -0.08
    assert 0.38 < logs.max() < 0.402


def test_a_suppressor_deepens_what_is_weak_and_spares_what_is_loud():
    spectrum = torch.tensor([-9.0, 0, 0, 0])[:, None].expand(-1, BANDS)
    assert (changed(spectrum, suppression=1.0) < -10).all()
    assert_close(
        changed(spectrum.flip(0), suppression=1.0), torch.zeros(PIECES, BANDS), atol=0.25, rtol=0
    )


def test_crosstalk_fills_a_pause_faintly():
    spectrum = torch.tensor([-15.0, 0, 0, 0])[:, None].expand(-1, BANDS)
    decibels = changed(spectrum, crosstalk=1.0) * 10 / math.log(10)
    assert -35.1 < decibels.min() < decibels.max() < -13.9
