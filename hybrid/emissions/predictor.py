"""Gaussians whose mean is predicted from other frames (Maxwell and Woodland).

With x the frame and z the frames at the offsets, column i models x - B z as N(b_i, S_i). The
paper's offset means are folded into b_i. docs/how-it-works.md derives the update.
"""

import math

import torch
from torch import Tensor

from hybrid.emissions.base import (
    LEAST_FRAMES,
    Emission,
    Memo,
    Statistics,
    floored,
    pick,
    variance_floor,
)
from hybrid.errors import HybridError
from hybrid.graph.units import Units
from hybrid.settings import Settings, Sharing
from hybrid.tensors import constant, windows

SOLVER_STEPS = 60


class Predictor(Emission):
    evidence_scale = 0.3
    can_adapt = False
    predictors: Tensor  # [E, D, P x D]; columns that share one hold copies
    biases: Tensor  # [E, D]
    covariances: Tensor  # [E, D, D]
    floor: Tensor  # [D]

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.settings = settings.predictor
        self.predictor_groups = _groups(self.settings.sharing, units, "predictor.sharing")
        self.covariance_groups = _groups(
            self.settings.covariance_sharing, units, "predictor.covariance_sharing"
        )
        self.register_buffer(
            "predictors", torch.zeros(self.count, size, len(self.settings.offsets) * size).double()
        )
        self.register_buffer("biases", torch.zeros(self.count, size).double())
        self.register_buffer("covariances", torch.eye(size).double().repeat(self.count, 1, 1))
        self.register_buffer("floor", torch.zeros(size).double())
        self._memo = Memo()

    @classmethod
    def aligner_settings(cls, settings: Settings) -> Settings:
        return settings.updated({"emission": "gmm", "gmm.mixtures": 1})

    @classmethod
    def iterations(cls, settings: Settings) -> int:
        return max(1, settings.training.iterations // 4)

    @property
    def context_frames(self) -> int:
        return max(map(abs, self.settings.offsets))

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """(x, z, 1)"""
        offsets = (0, *self.settings.offsets)
        stacked = windows(frames, lengths, offsets)
        if self.settings.edges == "zero":  # a repeated end frame would predict itself
            steps = torch.arange(frames.shape[1], device=frames.device)
            times = steps[:, None] + constant(offsets, frames.device)
            stacked = stacked * ((times >= 0) & (times < lengths[:, None, None]))[..., None]
        stacked = stacked.flatten(2)
        return torch.cat([stacked, torch.ones_like(stacked[..., :1])], 2)

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        parts = self._memo.get(self, self._whitening, inputs.dtype)
        whitening, constants = (pick(part, columns) for part in parts)
        distances = [
            (inputs @ part.flatten(1, 2).mT).unflatten(2, part.shape[1:3]).square_().sum(3)
            for part in whitening.split(16, 1)
        ]
        return -0.5 * torch.cat(distances, 2) - constants[:, None]

    def statistics(self, inputs: Tensor, columns: Tensor, occupancy: Tensor) -> Statistics:
        b, t, c = (occupancy > 1e-10).nonzero(as_tuple=True)
        return self._moments(inputs[b, t], columns[b, c], occupancy[b, t, c])

    def initialize(self, inputs: Tensor, labels: Tensor) -> None:
        frames = inputs[:, : self.size]
        self.floor.copy_(variance_floor(frames, self.settings.variance_floor))
        self.biases[:] = frames.mean(0)
        self.covariances[:] = variance_floor(frames, 1.0).diag()
        self.update(self._moments(inputs, labels, torch.ones_like(labels)))

    def update(self, statistics: Statistics) -> None:
        """Predictors given the covariances, then covariances given the predictors."""
        moments = statistics["moments"]
        size = self.size
        counts = moments[:, -1, -1]
        sums = moments[:, :-1, -1]
        means = sums / counts.clamp(min=1e-30)[:, None]
        scatter = moments[:, :-1, :-1] - sums[:, :, None] * means[:, None]
        self._solve_predictors(scatter[:, :size, size:], scatter[:, size:, size:], counts)
        residual = self._residual_map()[..., :-1]
        fed = counts >= LEAST_FRAMES
        self.biases[fed] = (residual @ means[..., None])[fed, :, 0]
        shared_counts = _pooled(counts, self.covariance_groups)
        errors = _pooled(residual @ scatter @ residual.mT, self.covariance_groups)
        errors = errors / shared_counts.clamp(min=1e-30)[:, None, None]
        if self.settings.covariance == "diagonal":
            errors = errors.diagonal(0, 1, 2).diag_embed()
        fed = shared_counts >= LEAST_FRAMES
        self.covariances[fed] = floored(errors, self.floor)[fed]

    def sample(self, columns: Tensor, generator: torch.Generator) -> Tensor:
        """Frames before the first count as zero."""
        offsets = self.settings.offsets
        if max(offsets) > 0:
            raise HybridError("a predictor with future offsets cannot be sampled; use past ones")
        lead = -min(offsets)
        noise = torch.randn(len(columns), self.size, 1, dtype=torch.float64, generator=generator)
        shocks = (
            self.biases[columns]
            + (torch.linalg.cholesky(self.covariances)[columns] @ noise)[..., 0]
        )
        frames = torch.cat([shocks.new_zeros(lead, self.size), shocks])
        for t, column in enumerate(columns.tolist(), lead):
            frames[t] += (
                self.predictors[column] @ frames[[t + offset for offset in offsets]].flatten()
            )
        return frames[lead:]

    def parameter_count(self) -> int:
        size = self.size
        covariance = size * (size + 1) // 2 if self.settings.covariance == "full" else size
        return (
            self.biases.numel()
            + len(set(self.predictor_groups)) * int(self._free().sum())
            + len(set(self.covariance_groups)) * covariance
        )

    def _moments(self, inputs: Tensor, columns: Tensor, weights: Tensor) -> Statistics:
        order = columns.argsort(stable=True)
        rows = inputs[order].double() * weights[order, None].double().sqrt()
        parts = rows.split(torch.bincount(columns, minlength=self.count).tolist())
        return {"moments": torch.stack([part.T @ part for part in parts])}

    def _whitening(self) -> list[Tensor]:
        """Maps [E, D, inputs] to a residual of unit covariance, and the log normalisers [E]."""
        root = torch.linalg.cholesky_ex(self.covariances).L
        whitening = torch.linalg.solve_triangular(root, self._residual_map(), upper=False)
        constants = root.diagonal(0, 1, 2).log().sum(1) + 0.5 * self.size * math.log(2 * math.pi)
        return [whitening.contiguous(), constants]

    def _residual_map(self) -> Tensor:
        """[E, D, inputs]: (x, z, 1) to x - B z - b."""
        identity = torch.eye(self.size).to(self.biases).expand(self.count, -1, -1)
        return torch.cat([identity, -self.predictors, -self.biases[..., None]], 2)

    def _free(self) -> Tensor:
        """[D, P x D] one for each entry of a predictor that may be other than zero."""
        block = (
            torch.eye(self.size)
            if self.settings.form == "diagonal"
            else torch.ones(self.size, self.size)
        )
        return block.repeat(1, len(self.settings.offsets)).to(self.biases)

    def _solve_predictors(self, cross: Tensor, auto: Tensor, counts: Tensor) -> None:
        """Solve sum_i S_i⁻¹ (B Z_i - R_i) = 0 on the free entries, by conjugate gradients.

        Every step raises the likelihood. The preconditioner is the paper's pooled solution, so
        where that is exact the first step ends the search.
        """
        groups = self.predictor_groups
        free = self._free()
        size = self.size
        precisions = torch.linalg.inv(self.covariances)
        pooled_auto = _pooled(auto, groups)
        ridge = 1e-8 * (
            pooled_auto.diagonal(0, 1, 2) + self.floor.repeat(len(self.settings.offsets))
        )
        pooled_auto = pooled_auto + ridge.diag_embed()
        shares = (counts + 1e-9) / _pooled(counts + 1e-9, groups)
        mean_precision = _pooled(precisions * shares[:, None, None], groups)
        diagonal = self.settings.form == "diagonal"
        if diagonal:
            blocks = len(self.settings.offsets)
            inverse = torch.linalg.inv(pooled_auto * mean_precision.repeat(1, blocks, blocks))
        else:
            inverse, mean_covariance = (
                torch.linalg.inv(pooled_auto),
                torch.linalg.inv(mean_precision),
            )

        def precondition(gradient: Tensor) -> Tensor:
            if diagonal:
                return (gradient.sum(1, keepdim=True) @ inverse) * free
            return mean_covariance @ gradient @ inverse

        def dot(left: Tensor, right: Tensor) -> Tensor:
            return (left * right).sum((1, 2), keepdim=True)

        # A predictor with fewer frames than inputs would fit them exactly, and nothing else.
        enough = _pooled(counts, groups) > free.shape[1] + size
        gradient = (
            _pooled(precisions @ (cross - self.predictors @ auto), groups)
            * free
            * enough[:, None, None]
        )
        direction = precondition(gradient)
        progress = dot(gradient, direction)
        for _ in range(SOLVER_STEPS):
            active = progress > 1e-14 * (1 + counts.sum())
            if not active.any():
                break
            curved = _pooled(precisions @ direction @ auto, groups) * free
            step = torch.where(active, progress / dot(direction, curved).clamp(min=1e-300), 0.0)
            self.predictors += step * direction
            gradient = gradient - step * curved
            improved = precondition(gradient)
            progress, earlier = dot(gradient, improved), progress
            direction = improved + torch.where(active, progress / earlier, 0.0) * direction


def _pooled(values: Tensor, groups: list[int]) -> Tensor:
    """For each column, the sum over the columns of its group."""
    index = torch.tensor(groups, device=values.device)
    return torch.zeros_like(values).index_add_(0, index, values)[index]


def _groups(sharing: Sharing, units: Units, setting: str) -> list[int]:
    """Each column's group, numbered below E."""
    owners = units.unit_of_column.tolist()
    groups = list(range(len(owners)))
    if isinstance(sharing, str):
        return {"state": groups, "unit": owners, "all": [0] * len(owners)}[sharing]
    names = [
        {name, units.names[unit]} for name, unit in zip(units.column_names(), owners, strict=True)
    ]
    for members in sharing:
        if unknown := set(members) - set().union(*names):
            raise HybridError(
                f"{setting} names {sorted(unknown)}; use units, or states such as "
                f"{min(names[-1])}/0"
            )
        joined = {groups[column] for column, own in enumerate(names) if own & set(members)}
        groups = [min(joined) if group in joined else group for group in groups]
    return groups
