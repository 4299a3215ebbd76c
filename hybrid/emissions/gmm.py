"""Gaussian mixtures, with diagonal or full covariances.

A Gaussian's log density is linear in (1, x, x²), so scoring is one matrix product, and the sums of
those same terms are all that re-estimation needs.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from hybrid import gaussians
from hybrid.emissions.base import (
    LEAST_FRAMES,
    Emission,
    Memo,
    Statistics,
    floored,
    pick,
    variance_floor,
)
from hybrid.emissions.clustering import kmeans, nearest
from hybrid.graph.units import Units
from hybrid.settings import Settings

ALIGNER_MIXTURES = 4
MANY_GAUSSIANS = 4096
CACHED_CELLS = 2**21


def as_aligner(settings: Settings, mixtures: int = ALIGNER_MIXTURES) -> Settings:
    """A small GMM on the same recordings, whose alignments another emission starts from."""
    changes: dict[str, Any] = {
        "emission": "gmm",
        "gmm.mixtures": min(settings.gmm.mixtures, mixtures),
        "features.whiten": False,
        "features.projected": 0,
    }
    if settings.features.kind in ("fbank", "waveform", "encoder"):
        changes |= {
            "features.kind": "mfcc",
            "features.deltas": 2,
            "features.coefficients": min(13, (settings.features.bands or 24) - 1),
            "features.normalize": "mean",
        }
    if settings.units.topology == "onset":
        changes |= {"units.topology": "linear", "units.states": 3}
    if settings.units.context == "biphone":
        changes["units.context"] = "cross-word"
    return settings.updated(changes)


class Gmm(Emission):
    """Each column has room for M Gaussians and fills it from the front; the rest have weight 0."""

    evidence_scale = 0.3
    weights: Tensor  # [E, M]
    means: Tensor  # [E, M, D]
    covariances: Tensor  # [E, M, D] or [E, M, D, D]
    frames_seen: Tensor  # [E]
    floor: Tensor  # [D]
    centre: Tensor  # [D] taken from the frames, so that x² does not swamp the variance

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.settings = settings.gmm
        self.full = settings.gmm.covariance == "full"
        shape = self.count, self.settings.mixtures
        unit = torch.eye(size) if self.full else torch.ones(size)
        self.register_buffer("weights", torch.eye(1, shape[1]).double().repeat(self.count, 1))
        self.register_buffer("means", torch.zeros(*shape, size).double())
        self.register_buffer("covariances", unit.double().expand(*shape, *unit.shape).clone())
        self.register_buffer("frames_seen", torch.zeros(self.count).double())
        self.register_buffer("floor", torch.zeros(size).double())
        self.register_buffer("centre", torch.zeros(size).double())
        self._memo = Memo()

    @classmethod
    def growth_steps(cls, settings: Settings) -> int:
        return math.ceil(math.log2(settings.gmm.mixtures)) if settings.gmm.growth == "split" else 0

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        terms = self._terms(inputs)
        form = self._linear_form(torch.float64 if self.full else inputs.dtype)
        if columns is None and form.shape[0] * form.shape[1] > MANY_GAUSSIANS:
            by_mixture = form.transpose(0, 1).flatten(0, 1)
            parts = [
                gaussians.log_sum((part @ by_mixture.T).unflatten(2, (-1, self.count)), 2)
                for part in terms.split(max(CACHED_CELLS // len(terms) // len(by_mixture), 8), 1)
            ]
            return torch.cat(parts, 1)
        return gaussians.log_sum(self._components(terms, columns), 2).mT

    def statistics(self, inputs: Tensor, columns: Tensor, occupancy: Tensor) -> Statistics:
        terms = self._terms(inputs)
        shares = occupancy.mT[:, :, None].to(terms.dtype)
        if self._linear_form().shape[1] > 1:
            components = self._components(terms, columns)
            # The clamp keeps denormal numbers, which are slow, out of the product below.
            odds = (components - components.amax(2, keepdim=True)).clamp_(min=-30).exp_()
            shares = odds * (shares / odds.sum(2, keepdim=True))
        sums = (shares.flatten(1, 2) @ terms).unflatten(1, shares.shape[1:3])
        return {"moments": self.by_column(sums, columns)}

    def update(self, statistics: Statistics) -> None:
        counts, means, squares = self._moments(statistics)
        used = counts.shape[1]
        if self.full:
            covariances = floored(squares - means[..., None] * means[..., None, :], self.floor)
        else:
            covariances = torch.maximum(squares - means.square(), self.floor)
        fed = counts >= LEAST_FRAMES
        self.means[:, :used][fed] = (means + self.centre)[fed]
        self.covariances[:, :used][fed] = covariances[fed]
        self.frames_seen.copy_(counts.sum(1))
        alive = torch.where(self.weights[:, :used] > 0, counts.clamp(min=1e-12), 0.0)
        self.weights[fed.any(1), :used] = functional.normalize(alive, p=1)[fed.any(1)]

    def adapt(self, statistics: Statistics, original: "Gmm", trust: Tensor, prior: float) -> None:
        """MAP: each Gaussian's mean moves from the original's as far as its own frames allow."""
        counts, means, _ = self._moments(statistics)
        used = counts.shape[1]
        shares = (counts / (counts + prior))[..., None]
        self.means[:, :used] = original.means[:, :used].lerp(means + self.centre, shares)

    def is_by_column(self, name: str, new: Tensor, old: Tensor) -> bool:
        return name not in ("floor", "centre")

    def start_columns(self, fresh: Tensor, inputs: Tensor, labels: Tensor) -> None:
        """A few takes give a usable mean but no variance, so that is the other words' average."""
        super().start_columns(fresh, inputs, labels)
        if not fresh.all():
            weights = self.weights[~fresh] / int((~fresh).sum())
            self.covariances[fresh] = torch.tensordot(weights, self.covariances[~fresh], 2)

    def initialize(self, inputs: Tensor, labels: Tensor) -> None:
        self.floor.copy_(variance_floor(inputs, self.settings.variance_floor))
        self.centre.copy_(inputs.double().mean(0))
        spread = torch.maximum(self.floor, self.floor / self.settings.variance_floor)
        self.means[:] = self.centre
        self.covariances[:] = spread.diag() if self.full else spread
        mixtures = self.settings.mixtures
        components = torch.zeros_like(labels)
        for column in labels.unique().tolist() if self.settings.growth == "cluster" else []:
            points = inputs[labels == column].double() / spread.sqrt()
            count = max(
                1, min(mixtures, int(len(points) / max(self.settings.frames_per_gaussian, 1)))
            )
            components[labels == column] = nearest(points, kmeans(points, count))
            self.weights[column, :count] = 1 / count
        sums = self.means.new_zeros(self.count * mixtures, self._linear_form().shape[2])
        for part, rows in zip(
            inputs.split(4096), (labels * mixtures + components).split(4096), strict=True
        ):
            sums.index_add_(0, rows, self._terms(part.double()))
        self.update({"moments": sums.unflatten(0, (self.count, mixtures))})

    def grow(self) -> None:
        """Split each column's heaviest Gaussians in two, as far as room and frames allow."""
        counts, order = (self.weights * self.frames_seen[:, None]).sort(
            dim=1, descending=True, stable=True
        )
        places = (self.weights > 0).sum(1, keepdim=True) + torch.arange(
            order.shape[1], device=order.device
        )
        chosen = (counts > 2 * self.settings.frames_per_gaussian) & (places < order.shape[1])
        rows = chosen.nonzero()[:, 0]
        old, new = (rows, order[chosen]), (rows, places[chosen])
        variances = self.covariances[old].diagonal(0, 1, 2) if self.full else self.covariances[old]
        nudge = 0.2 * variances.sqrt() * torch.randn_like(variances)
        self.weights[old] = self.weights[new] = self.weights[old] / 2
        self.means[new], self.covariances[new] = self.means[old] + nudge, self.covariances[old]
        self.means[old] -= nudge

    def sample(self, columns: Tensor, generator: torch.Generator) -> Tensor:
        chosen = columns, torch.multinomial(self.weights[columns], 1, generator=generator)[:, 0]
        noise = torch.randn(len(columns), self.size, dtype=torch.float64, generator=generator)
        if self.full:
            return (
                self.means[chosen]
                + (torch.linalg.cholesky(self.covariances)[chosen] @ noise[..., None])[..., 0]
            )
        return self.means[chosen] + self.covariances[chosen].sqrt() * noise

    def parameter_count(self) -> int:
        return int((self.weights > 0).sum()) * self._linear_form().shape[2]

    def _terms(self, frames: Tensor) -> Tensor:
        """(1, x, x²), or with full covariances (1, x, the upper triangle of x xᵀ)."""
        x = (frames.double() if self.full else frames) - self.centre.to(frames.dtype)
        if not self.full:
            return gaussians.terms_of(x)
        products = [x[..., i, None] * x[..., i:] for i in range(self.size)]
        return torch.cat([torch.ones_like(x[..., :1]), x, *products], -1)

    def _triangle(self) -> tuple[Tensor, ...]:
        return torch.triu_indices(self.size, self.size, device=self.means.device).unbind()

    def _moments(self, statistics: Statistics) -> tuple[Tensor, Tensor, Tensor]:
        sums = statistics["moments"]
        averages = sums / sums[..., :1].clamp(min=1e-30)
        squares = averages[..., 1 + self.size :]
        if self.full:
            rows, columns = self._triangle()
            square = squares.new_empty(*squares.shape[:2], self.size, self.size)
            square[..., rows, columns] = square[..., columns, rows] = squares
            squares = square
        return sums[..., 0], averages[..., 1 : 1 + self.size], squares

    def _components(self, terms: Tensor, columns: Tensor | None) -> Tensor:
        """[B, C, M, T] each Gaussian's log weight plus log density."""
        form = pick(self._linear_form(terms.dtype), columns)
        return (form.flatten(1, 2) @ terms.mT).unflatten(1, form.shape[1:3])

    def _linear_form(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """[E, M in use, terms]"""
        return self._memo.get(self, lambda: [self._derive_linear_form()], dtype)[0]

    def _derive_linear_form(self) -> Tensor:
        used = (
            self.weights.shape[1]
            if self.weights.is_meta
            else int(self.weights.nonzero()[:, 1].max()) + 1
        )
        means = self.means[:, :used] - self.centre
        covariances = self.covariances[:, :used]
        log_weights = self.weights[:, :used].log().clamp(min=-1e30)
        if not self.full:
            return gaussians.linear_form(log_weights, means, covariances)
        rows, columns = self._triangle()
        precisions = torch.linalg.inv(covariances)
        slopes = (precisions @ means[..., None])[..., 0]
        quadratic = precisions[..., rows, columns] * torch.where(rows == columns, -0.5, -1.0)
        normalizer = (2 * math.pi * covariances).logdet() + (slopes * means).sum(2)
        return torch.cat([(log_weights - 0.5 * normalizer)[..., None], slopes, quadratic], 2)
