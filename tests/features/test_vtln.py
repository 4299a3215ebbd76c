import torch
from torch.testing import assert_close

from hybrid.features.vtln import CPU_FRAMES, Vtln, is_strong


def test_evidence_is_the_mixtures_density_at_each_scale():
    torch.manual_seed(0)
    voices, frames = Vtln(14, 8000), torch.randn(2, CPU_FRAMES + 5, 14) - 1
    voices.mixture.normal_(0, 0.1)
    voices.log_volumes.normal_()
    constant, linear, square = voices.mixture.split([1, 13, 13], 1)
    cepstra, strong = voices.cepstra(frames), is_strong(frames)
    logs = constant[:, 0] + cepstra @ linear.T + cepstra.square() @ square.T
    found = voices.evidence(frames)
    assert_close(found[strong], (logs.logsumexp(-1) + voices.log_volumes)[strong])
    assert found[~strong].unique().tolist() == [0]
