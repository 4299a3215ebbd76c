"""Gaussians and their mixtures, with hmmlearn's four types of covariance.

The terms of `moments.py` are kept between iterations. Unlike the speech GMM's, the small arrays are
not torch's, whose cost for each call would be most of the time on a few hundred frames.
"""

import math
from collections.abc import Collection, Iterable

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions.base import LEAST_FRAMES
from hybrid.hmm import moments, starts
from hybrid.hmm.outputs import Outputs
from hybrid.hmm.parameters import Parameters, Shape, logs, normalized
from hybrid.hmm.sequences import Sequences
from hybrid.jit import kernel

KEPT_CELLS, BLOCK_CELLS = 2**25, 2**19
# The variance floor is a share of the noise between neighbouring frames, so that it cannot merge
# levels that only look close beside a distant one. Rounding sets the other bound.
SHARE_OF_NOISE, SHARE_OF_VARIANCE = 1e-4, 1e-12
NEVER = -1e30  # the log weight of a Gaussian that has none; -inf would give NaN in a product
_as_linear, _from_sums = kernel(moments.linear_form), kernel(moments.from_sums)


def expanded(covars: np.ndarray, shape: Shape, width: int) -> np.ndarray:
    """One for each Gaussian: [S, M, D] variances or [S, M, D, D] matrices."""
    gaussians = shape.states, shape.mixtures
    if shape.covariance == "spherical":
        return covars.reshape(*gaussians, 1).repeat(width, 2)
    if shape.covariance == "tied":
        return np.broadcast_to(covars.reshape(-1, 1, width, width), (*gaussians, width, width))
    return covars.reshape(*gaussians, *[width] * (1 + (shape.covariance == "full")))


def compacted(each: np.ndarray, shape: Shape) -> np.ndarray:
    """The inverse of `expanded`."""
    width = each.shape[2]
    if shape.covariance == "tied":
        each = each[:, 0] if shape.mixtures > 1 else each[0, 0]
    if shape.covariance == "spherical":
        each = each[..., 0]
    return each.reshape(shape.of("covars_", width)).copy()


class Gaussians(Outputs):
    def __init__(
        self,
        data: Sequences,
        parameters: Parameters,
        shape: Shape,
        device: torch.device,
    ) -> None:
        self.data = data
        self.parameters = parameters
        self.shape = shape
        self.device = device
        self.width = data.frames.shape[1]
        self.full = shape.covariance in ("full", "tied")
        self.gaussians = shape.states, shape.mixtures
        # Taken from the frames, so that x² does not swamp the variance.
        self.centre = np.ones(len(data.frames)) @ data.frames / len(data.frames)
        self.frames = torch.as_tensor(data.padded(data.frames) - self.centre, device=device)
        self.pairs = np.triu_indices(self.width) if self.full else (np.arange(self.width),) * 2
        count = 1 + self.width + len(self.pairs[0])
        self._is_kept = len(self.frames) * count <= KEPT_CELLS
        self._kept = list[Tensor]()
        self._block_rows = max(BLOCK_CELLS // max(count, math.prod(self.gaussians)), 256)
        self._shares = list[Tensor]()  # of each Gaussian in its state, at the last scoring

    def prepare_to_learn(self, floor_share: float | None, rng: np.random.Generator) -> None:
        """`floor_share` is of each feature's variance; None takes the floor from the noise."""
        self.rng = rng
        variance, noise = starts.spreads(self.data.frames)
        self.variance = variance
        self.floor = np.maximum(SHARE_OF_NOISE * noise, SHARE_OF_VARIANCE * variance)
        if floor_share is not None:
            self.floor = floor_share * variance

    def scores(self) -> Tensor:
        form = torch.as_tensor(self._linear_form().T, device=self.device)
        parts = []
        self._shares = []
        for terms in self._terms():
            scores = terms @ form
            if self.shape.mixtures > 1:
                components = scores.view(-1, self.shape.mixtures, self.shape.states)
                peak = components.amax(1, keepdim=True)
                odds = components.sub_(peak).clamp_(min=-100).exp_()  # no slow denormal numbers
                total = odds.sum(1, keepdim=True)
                self._shares.append(odds.div_(total))
                scores = total.log_().add_(peak)[:, 0]
            parts.append(scores)
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def start(self, states: np.ndarray, are_known: bool) -> None:
        given = self.parameters
        count, mixtures = self.gaussians
        missing = {"means_", "covars_", "weights_"} - given.keys()
        components = np.zeros(len(states), np.int64)
        for state in range(count) if mixtures > 1 else ():
            own = self.data.frames[states == state]
            if "means_" in given:
                components[states == state] = starts.nearest(
                    own, given["means_"][state], self.variance
                )
            elif len(own):
                components[states == state] = starts.clusters(own, mixtures, self.rng)
        spread = np.diag(self.variance) if self.full else self.variance
        each = np.broadcast_to(spread, (*self.gaussians, *spread.shape))
        given.setdefault("means_", np.zeros(self.shape.of("means_", self.width)) + self.centre)
        given.setdefault("covars_", compacted(each, self.shape))
        given.setdefault("weights_", np.full(self.gaussians, 1 / mixtures))
        weights = self.data.weights_of(components * count + states, count * mixtures)
        self._maximize(
            torch.as_tensor(weights, device=self.device).split(self._block_rows), missing
        )
        if "weights_" in missing and mixtures > 1:  # a weight of zero would never grow
            given["weights_"] = 0.99 * given["weights_"] + 0.01 / mixtures

    def update(self, occupancy: Tensor, learned: Collection[str]) -> None:
        blocks: Iterable[Tensor] = [occupancy]
        if len(occupancy) > self._block_rows:
            blocks = occupancy.split(self._block_rows)
        if self.shape.mixtures > 1:
            pairs = zip(self._shares, blocks, strict=True)
            blocks = (shares.mul_(own[:, None]).flatten(1) for shares, own in pairs)
        self._maximize(blocks, learned)

    def _maximize(self, weights: Iterable[Tensor], learned: Collection[str]) -> None:
        """`weights` come in blocks [rows, M x S]."""
        given = self.parameters
        width = self.width
        sums = 0.0
        for own, terms in zip(weights, self._terms(), strict=True):
            sums = sums + (own.T @ terms).numpy(force=True)
        means = given["means_"].reshape(*self.gaussians, width) - self.centre
        counts, spreads = _from_sums(sums, means, *self.pairs, "means_" in learned)
        if "means_" in learned:
            given["means_"] = (means + self.centre).reshape(given["means_"].shape)
        if "weights_" in learned and self.shape.mixtures > 1:
            given["weights_"] = normalized(counts, given["weights_"])
        if "covars_" in learned:
            self._set_covariances(spreads, counts)

    def _set_covariances(self, spreads: np.ndarray, counts: np.ndarray) -> None:
        """From each Gaussian's mean products [S, M, pairs] around its mean."""
        kind = self.shape.covariance
        old = self.parameters["covars_"]
        if kind == "tied":
            axes = 1 if self.shape.mixtures > 1 else (0, 1)
            spreads = (spreads * counts[..., None]).sum(axes)
            counts = counts.sum(axes)
            spreads = spreads / np.maximum(counts, 1e-30)[..., None]
        if self.full:
            new = self._floored_matrices(spreads)
        else:
            new = np.maximum(spreads, self.floor)
            new = new.sum(2, keepdims=True) / self.width if kind == "spherical" else new
        if counts.min() < LEAST_FRAMES:
            is_fed = np.reshape(counts >= LEAST_FRAMES, np.shape(counts) + (1,) * (1 + self.full))
            new = np.where(is_fed, new, old.reshape(new.shape))
        self.parameters["covars_"] = new.reshape(old.shape)

    def _floored_matrices(self, products: np.ndarray) -> np.ndarray:
        """The most likely covariances that are at least diag(floor) in every direction."""
        rows, columns = self.pairs
        scale = np.sqrt(self.floor)
        matrices = np.empty((*products.shape[:-1], self.width, self.width))
        matrices[..., rows, columns] = matrices[..., columns, rows] = products
        try:
            np.linalg.cholesky(matrices - np.diag(self.floor))
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(matrices / np.outer(scale, scale))
            raised = (vectors * np.maximum(values, 1)[..., None, :]) @ vectors.swapaxes(-1, -2)
            return raised * np.outer(scale, scale)
        return matrices

    def _linear_form(self) -> np.ndarray:
        """[M x S, terms] each Gaussian's log weight plus log density."""
        given = self.parameters
        means = given["means_"].reshape(*self.gaussians, -1) - self.centre
        covariances = expanded(given["covars_"], self.shape, self.width)
        if self.full:
            inverses = np.linalg.inv(covariances)
            determinants = np.linalg.slogdet(covariances)[1]
            precisions = np.ascontiguousarray(inverses[..., self.pairs[0], self.pairs[1]])
        else:
            precisions = 1 / covariances
            determinants = np.log(covariances).sum(2)
        if self.shape.mixtures > 1:
            determinants -= 2 * np.maximum(logs(given["weights_"]), NEVER)
        return _as_linear(means, precisions, determinants, *self.pairs)

    def _terms(self) -> Iterable[Tensor]:
        """Blocks of rows [n, terms]."""
        if self._kept:
            return self._kept
        blocks = map(self._terms_of, self.frames.split(self._block_rows))
        self._kept = list(blocks) if self._is_kept else []
        return self._kept or blocks

    def _terms_of(self, x: Tensor) -> Tensor:
        squares = [x[:, i, None] * x[:, i:] for i in range(self.width)] if self.full else [x * x]
        return torch.cat([x.new_ones(len(x), 1), x, *squares], 1)
