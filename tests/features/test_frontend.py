import numpy as np
import pytest
import scipy.linalg
import torch
import torchaudio
from support import say
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close
from torchaudio.compliance import kaldi

from hybrid.emissions import OwnCode, new_emission
from hybrid.features import analysis
from hybrid.features.frontend import REACH_FRAMES, FrontEnd, _nearby_peak, resolve_features
from hybrid.graph.units import Units
from hybrid.settings import Features, Settings
from hybrid.tensors import stack


def front_end(rate=8000, **settings):
    features = resolve_features(Features(**settings), "mfcc", rate)
    return FrontEnd(
        features, features.bands if features.kind in ("mfcc", "fbank") else features.coefficients
    )


def features(front, samples):
    raw = front.analyze(samples)
    return front.finish(raw[None], torch.tensor([len(raw)]))[0]


SPEECH = torch.from_numpy(say("seven zero").samples)


@pytest.mark.parametrize("rate", [8000, 16000])
def test_equals_kaldi(rate):
    samples = 1000 * SPEECH
    front = front_end(rate, normalize="none")
    options = {"sample_frequency": rate, "num_mel_bins": front.raw_size, "window_type": "hamming"}
    assert_close(front.analyze(samples), kaldi.fbank(samples[None], **options), atol=2e-3, rtol=0)
    cepstra = kaldi.mfcc(samples[None], cepstral_lifter=0, **options).T
    deltas = torchaudio.functional.compute_deltas(cepstra)
    expected = torch.cat([cepstra, deltas, torchaudio.functional.compute_deltas(deltas)]).T
    assert_close(features(front, samples), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize("normalize", ["mean", "none"])
def test_a_batch_equals_its_utterances_alone(normalize):
    front, recordings = (
        front_end(normalize=normalize),
        [SPEECH, SPEECH[:999], SPEECH.repeat(14), SPEECH[:200]],
    )
    raw, lengths = stack(front.analyze_each(recordings))
    raw[1, lengths[1] :] = torch.nan
    for row, length, samples in zip(front.finish(raw, lengths), lengths, recordings, strict=True):
        assert_close(row[:length], features(front, samples), atol=1e-3, rtol=0)


def test_level_does_not_matter_and_silence_is_finite():
    assert_close(
        features(front_end(), SPEECH / 300), features(front_end(), SPEECH), atol=1e-3, rtol=0
    )
    for kind in "mfcc", "fbank", "lpcc", "peaks":
        assert features(front_end(kind=kind), torch.zeros(800)).isfinite().all()


def test_the_nearby_peak_is_the_highest_within_reach():
    energy = torch.rand(2, 5 * REACH_FRAMES, 1, generator=torch.Generator().manual_seed(0)) - 3
    highest = [
        energy[:, max(t - REACH_FRAMES, 0) : t + REACH_FRAMES + 1].amax(1)
        for t in range(energy.shape[1])
    ]
    assert torch.equal(_nearby_peak(energy), torch.stack(highest, 1))


def test_lpc_cepstra_equal_the_cepstrum_of_the_all_pole_spectrum():
    frame = analysis.windowed(SPEECH, 200, 80, 0.95)[30].double().numpy()
    lags = np.correlate(frame, frame, "full")[199:212]
    predictor = scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])
    expected = 2 * np.fft.irfft(-np.log(np.abs(np.fft.rfft([1, *-predictor], 2**14))))[1:13]
    np.testing.assert_allclose(
        analysis.lpc_cepstra(torch.from_numpy(frame), 12), expected, atol=1e-4
    )


def test_spectral_peaks_are_the_loudest_tones_in_order():
    time = torch.arange(256) / 8000
    tones = sum(
        level * torch.sin(2 * torch.pi * hertz * time)
        for hertz, level in ((500, 1), (1500, 3), (3000, 2))
    )
    assert analysis.spectral_peaks(tones * torch.hamming_window(256), 3, 8000).tolist() == [
        1.5,
        3.0,
        0.5,
    ]


def test_end_points_find_the_word():
    speech = say("nine", pause=1.0)
    kept, start = front_end().trim(torch.from_numpy(speech.samples))
    assert (start, start + len(kept) / 8000) == pytest.approx(speech.spans[0], abs=0.08)


@pytest.mark.parametrize(
    "changes",
    [
        {"emission": "mlp", "features.kind": "fbank"},
        {
            "emission": "mlp",
            "network.kind": "sigmoid",
            "network.hidden": [5],
            "network.per_word": True,
        },
        {"emission": "gmm", "features.whiten": True},
        {"emission": "gmm", "gmm.covariance": "full", "features.kind": "lpcc"},
        {"emission": "discrete", "features.kind": "peaks"},
        {"emission": "predictor"},
        {"emission": "dtw"},
    ],
    ids=str,
)
def test_no_tensor_is_made_on_the_wrong_device(changes):
    """Fake tensors refuse to mix devices as real ones do; "meta" stands in for the card."""
    settings = Settings().updated(changes)
    front = front_end(**settings.features.model_dump())
    emission = new_emission(settings, front.size, Units(["a", "b"], [2, 3]), OwnCode()).to("meta")
    front.to("meta")
    samples, lengths = torch.zeros(2, 64000, device="meta"), torch.tensor([798, 9], device="meta")
    columns = torch.zeros(2, 3, dtype=torch.int64, device="meta")
    front.analyze(samples)  # fills the cache of mel banks with real tensors
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        frames = front.finish(front.analyze(samples), lengths)
        tables = emission(frames, lengths), emission(frames, lengths, columns)
        with pytest.raises(RuntimeError, match=r"[Dd]evice"):
            frames + torch.zeros(frames.shape)
    assert [(table.device.type, table.shape) for table in tables] == [
        ("meta", (2, 798, 5)),
        ("meta", (2, 798, 3)),
    ]
