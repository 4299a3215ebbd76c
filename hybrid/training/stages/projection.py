"""Linear maps of the features, learned from the alignments: whitening, and LDA with MLLT."""

import torch
from torch import Tensor

from hybrid.emissions.base import floored, variance_floor
from hybrid.settings import Settings
from hybrid.tensors import windows
from hybrid.training.run import Run
from hybrid.training.stages import handover

SAMPLE_FRAMES = 400_000
SAMPLE_CELLS = 10**8  # an encoder has wide frames
LEAST_FLOOR = 1e-6
WIDE_FLOOR = 0.03  # of the variance: in so many directions, some look narrow by chance
MLLT_ROUNDS, MLLT_SWEEPS = 8, 4
PRIOR_FRAMES = 20  # of the average covariance, in each state's


def whiten(run: Run) -> None:
    """Make the features' mean zero and their average covariance within a state the identity."""
    frames, labels = run.sample(None)
    frames = frames.double()
    old = run.model.front_end
    front_end = old.with_settings(old.settings)
    front_end.centre.copy_(frames.mean(0))
    front_end.rotation.copy_(_whitening(frames, frames - _means(frames, labels)[labels]))
    handover.restart(run, front_end=front_end)


def project(run: Run, settings: Settings) -> None:
    """Map a window of frames to the few directions that best tell the states apart (LDA).

    Then turn those so that diagonal Gaussians fit the states as well as they can (MLLT).
    """
    old = run.model.front_end
    front_end = old.with_settings(settings.features)
    static = len(front_end.centre) // len(front_end.spliced)

    def spliced(frames: Tensor, lengths: Tensor) -> Tensor:
        return windows(frames[..., :static], lengths, front_end.spliced).flatten(2)

    frames, labels = run.sample(spliced, min(SAMPLE_FRAMES, SAMPLE_CELLS // len(front_end.centre)))
    front_end.centre.copy_(frames.mean(0))
    frames -= front_end.centre
    means = _means(frames, labels)
    floor = WIDE_FLOOR if settings.features.kind == "encoder" else LEAST_FLOOR
    whitening = _whitening(frames, frames - means[labels], floor)
    between = means.double() @ whitening * torch.bincount(labels)[:, None].sqrt()
    directions = torch.linalg.eigh(between.T @ between).eigenvectors.flip(1)[:, : front_end.size]
    lda = whitening @ directions
    deviations = ((frames - means[labels]) @ lda.to(frames)).double()
    front_end.rotation.copy_(lda @ semi_tied(deviations, labels).T)
    handover.restart(run, settings, front_end)


def semi_tied(deviations: Tensor, labels: Tensor) -> Tensor:
    """[D, D] whose rows are the new axes, by Gales's row-by-row update.

    It maximises log |det A| - 1/2 sum_c share_c log det diag(A S_c A'), where S_c is the covariance
    of the `deviations` [N, D] with label c.
    """
    counts = torch.bincount(labels)
    size = deviations.shape[1]
    parts = deviations[labels.argsort()].split(counts.tolist())
    prior = PRIOR_FRAMES * deviations.T @ deviations / len(deviations)
    scatters = torch.stack([part.T @ part for part in parts]) + prior
    covariances = scatters / (counts + PRIOR_FRAMES)[:, None, None]
    shares = counts.to(deviations) / len(labels)
    axes = torch.eye(size).to(deviations)
    for _ in range(MLLT_ROUNDS):
        variances = (axes @ covariances * axes).sum(2)
        inverses = torch.linalg.inv(
            torch.tensordot((shares[:, None] / variances).T, covariances, 1)
        )
        for row in list(range(size)) * MLLT_SWEEPS:
            cofactors = torch.linalg.inv(axes)[:, row]
            direction = inverses[row] @ cofactors
            axes[row] = direction / (direction @ cofactors).sqrt()
    return axes


def _means(frames: Tensor, labels: Tensor) -> Tensor:
    counts = torch.bincount(labels)[:, None].clamp(min=1)
    return frames.new_zeros(len(counts), frames.shape[1]).index_add_(0, labels, frames) / counts


def _whitening(frames: Tensor, deviations: Tensor, share: float = LEAST_FLOOR) -> Tensor:
    parts = (part.double() for part in deviations.split(50_000))
    scatter = torch.stack([part.T @ part for part in parts]).sum(0)
    floor = variance_floor(frames[:: len(frames) // 100_000 + 1], share)
    values, vectors = torch.linalg.eigh(floored(scatter / len(frames), floor))
    return vectors * values.rsqrt()
