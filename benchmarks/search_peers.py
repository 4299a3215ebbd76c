"""Other libraries' searches. Each builder does its set-up and returns the call to time.

A call returns each utterance's score, so that the answers can be compared.
"""

from typing import NamedTuple

import kaldi_decoder
import kaldifst
import numpy as np
import torch
import torchaudio  # noqa: F401  it registers the operator
from hmmlearn import _hmmc
from pomegranate.distributions import Normal
from pomegranate.hmm import DenseHMM


def _closed(scores, final):
    """For peers with no final state: the last frame carries the final weights."""
    closed = scores.clone()
    closed[:, -1] += torch.from_numpy(final).to(scores.dtype)
    return closed


def hmmlearn_viterbi(scores, matrix, start, final):
    frames, matrix, start = _closed(scores, final).double().numpy(), np.exp(matrix), np.exp(start)
    search = _hmmc.viterbi
    return lambda: [search(start, matrix, one)[0] for one in frames]


def hmmlearn_scaling(scores, matrix, start, final):
    """Its tightest loop: one `exp` for the whole batch, and nothing renormalised."""
    frames, matrix, start = _closed(scores, final).double().numpy(), np.exp(matrix), np.exp(start)
    onward, back, count = (
        _hmmc.forward_scaling,
        _hmmc.backward_scaling,
        _hmmc.compute_scaling_xi_sum,
    )

    def run():
        totals = []
        for emitted in np.exp(frames):
            total, alpha, scaling = onward(start, matrix, emitted)
            beta = back(start, matrix, emitted, scaling)
            count(alpha, matrix, beta, emitted)
            alpha *= beta
            totals.append(total)
        return totals

    return run


def hmmlearn_log(scores, matrix, start, final):
    frames, matrix, start = _closed(scores, final).double().numpy(), np.exp(matrix), np.exp(start)

    def one(logs):
        total, alpha = _hmmc.forward_log(start, matrix, logs)
        beta = _hmmc.backward_log(start, matrix, logs)
        np.exp(alpha + beta - total)
        _hmmc.compute_log_xi_sum(alpha, matrix, beta, logs)
        return total

    return lambda: [one(logs) for logs in frames]


def _pomegranate(matrix, start, final):
    model = DenseHMM([Normal([0.0], [1.0], covariance_type="diag") for _ in start])
    model.edges, model.starts, model.ends = (
        torch.tensor(part).float() for part in (matrix, start, final)
    )
    model._initialized = True
    return model


def pomegranate_viterbi(scores, matrix, start, final):
    model = _pomegranate(matrix, start, final)

    def run():
        path = model.viterbi(emissions=scores).long()
        emitted = scores.gather(2, path[..., None]).sum((1, 2))
        moves = model.edges[path[:, :-1], path[:, 1:]].sum(1)
        return model.starts[path[:, 0]] + emitted + moves + model.ends[path[:, -1]]

    return run


def pomegranate_posteriors(scores, matrix, start, final):
    model = _pomegranate(matrix, start, final)
    # It builds [B, T, S, S] tensors, so large workloads go in pieces.
    pieces = scores.split(max(1, 2**25 // (scores.shape[1] * matrix.size)))
    return lambda: torch.cat([model.forward_backward(emissions=piece)[-1] for piece in pieces])


def kaldi_viterbi(scores, matrix, start, final):
    """Kaldi's FasterDecoder, with a beam so wide that it is exact."""
    fst = kaldifst.StdVectorFst()
    for _ in range(len(start) + 1):
        fst.add_state()
    fst.start = len(start)
    for source, row in enumerate([*matrix, start]):
        for target in np.flatnonzero(row > -np.inf).tolist():
            fst.add_arc(source, kaldifst.StdArc(target + 1, 0, -row[target], target))
    for state in np.flatnonzero(final > -np.inf).tolist():
        fst.set_final(state, -final[state])
    decoder = kaldi_decoder.FasterDecoder(fst, kaldi_decoder.FasterDecoderOptions(beam=1e4))

    def one(logs):
        decoder.decode(kaldi_decoder.DecodableCtc(logs))
        weight = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])[-1]
        return -(weight.value1 + weight.value2)

    run = lambda: [one(logs) for logs in scores.numpy()]  # noqa: E731
    run.graph = fst  # the decoder does not keep its graph alive
    return run


class _Aligned(NamedTuple):
    """Its score is added up only when the answers are compared, and not when they are timed."""

    scores: torch.Tensor
    path: torch.Tensor

    def __float__(self):
        return float(self.scores.gather(2, self.path.long()[..., None]).sum())


def torchaudio_align(scores, labels):
    targets = torch.tensor([labels], dtype=torch.int32)
    # The operator itself, without the Python wrapper's checks and default lengths.
    lengths = torch.tensor([scores.shape[1]]), torch.tensor([len(labels)])
    search, each = torch.ops.torchaudio.forced_align, scores.split(1)
    return lambda: [_Aligned(one, search(one, targets, *lengths, 0)[0]) for one in each]
