import pytest
import torch

from hybrid.models.quantising import dequantised, quantised


def gaussians(states, features=5):
    """Each feature has its own scale, and the last never varies."""
    torch.manual_seed(0)
    scale, shape = torch.logspace(-3, 3, features).double(), (states, 8, features)
    means, variances = torch.randn(shape) * scale, (torch.randn(shape).exp() * scale) ** 2
    means[..., -1], variances[..., -1] = 3.0, 2.0
    return {"means": means, "covariances": variances}, scale


def test_many_gaussians_take_a_byte_a_number_whatever_the_scale_of_a_feature():
    exact, scale = gaussians(300)
    packed = quantised(exact)
    assert packed["means"].dtype == packed["covariances"].dtype == torch.uint8
    found = dequantised(packed)
    assert found.keys() == exact.keys()
    assert ((found["means"] - exact["means"]) / scale).abs().max() < 0.02
    assert (found["covariances"] / exact["covariances"]).log().abs().max() < 0.04


@pytest.mark.parametrize("kind", ["few", "full", "negative"])
def test_other_gaussians_keep_their_precision(kind):
    exact, _ = gaussians(200 if kind == "few" else 300)
    if kind == "full":
        exact["covariances"] = exact["covariances"].diag_embed()
    if kind == "negative":
        exact["covariances"] = -exact["covariances"]
    for name, values in dequantised(quantised(exact)).items():
        assert torch.allclose(values.double(), exact[name], rtol=1e-3, atol=1e-7)
