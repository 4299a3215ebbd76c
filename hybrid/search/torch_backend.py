"""Search in plain torch, on any device. The shortest statement of the algorithms: read it first."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from hybrid.search.padded import pad
from hybrid.search.problem import BestPath, Posteriors, Problem, block_frames

Reduce = Callable[[Tensor, Tensor, Tensor], Tensor]


def _scatter_max(base: Tensor, index: Tensor, values: Tensor) -> Tensor:
    return base.scatter_reduce(1, index, values, "amax")


def _scatter_logsum(base: Tensor, index: Tensor, values: Tensor) -> Tensor:
    peak = _scatter_max(base, index, values).nan_to_num(neginf=0.0)
    sums = (base - peak).exp().scatter_add(1, index, (values - peak.gather(1, index)).exp())
    return sums.log() + peak


class _Trellis:
    """Rows [B, S] of forward scores in float64. A row stands still once its utterance has ended."""

    def __init__(self, problem: Problem, reduce: Reduce) -> None:
        padded = pad(problem, problem.most_states)
        self.scores = problem.scores
        self.lengths = padded.lengths
        self.reduce = reduce
        self.sources, self.targets, weights, self.start, self.final, ids = (
            part[padded.graph_of] for part in padded[2:]
        )
        self.frames = int(problem.lengths.max(initial=0))
        self.junction = ids < 0
        self.columns = ids.clamp(min=0)
        self.has_junctions = bool((problem.packed.emission_ids < 0).any())
        joins = self.junction.gather(1, self.targets)
        self.step_weights = weights.masked_fill(joins, -torch.inf)
        self.join_weights = weights.masked_fill(~joins, -torch.inf)
        self.nothing = torch.full_like(self.start, -torch.inf)
        self.block = block_frames(self.frames, self.start.numel())
        self.checkpoints: list[Tensor] = []
        self.held: list[Tensor] = []

    def emitted(self, t: int) -> Tensor:
        read = self.scores[:, t].gather(1, self.columns).double()
        return read.masked_fill(self.junction | (t >= self.lengths)[:, None], -torch.inf)

    def advance(self, row: Tensor, t: int) -> Tensor:
        arriving = self.start
        if t > 0:
            along = row.gather(1, self.sources) + self.step_weights
            arriving = self.reduce(self.nothing, self.targets, along)
        new = arriving + self.emitted(t)
        if self.has_junctions:
            new = self.reduce(new, self.targets, new.gather(1, self.sources) + self.join_weights)
        return torch.where((t < self.lengths)[:, None], new, row)

    def run(self, keep: bool) -> Tensor:
        """The last row plus the final weights. With `keep`, `backwards` may follow."""
        row = self.nothing
        for t in range(self.frames):
            if keep and t % self.block == 0:
                self.checkpoints.append(row)
                self.held = []
            row = self.advance(row, t)
            if keep:
                self.held.append(row)
        return row + self.final

    def backwards(self) -> Iterator[tuple[int, Tensor]]:
        """Each frame and its row, last first, recomputing every block but the last."""
        for number, row in reversed(list(enumerate(self.checkpoints))):
            first = number * self.block
            if not self.held:
                for t in range(first, first + self.block):
                    row = self.advance(row, t)
                    self.held.append(row)
            while self.held:
                yield first + len(self.held) - 1, self.held.pop()

    def best_source(self, row: Tensor, weights: Tensor, state: Tensor) -> Tensor:
        along = row.gather(1, self.sources) + weights
        return self.sources.gather(
            1, along.masked_fill(self.targets != state, -torch.inf).argmax(1, keepdim=True)
        )


def viterbi(problem: Problem) -> BestPath:
    trellis = _Trellis(problem, _scatter_max)
    score, state = trellis.run(keep=True).max(1, keepdim=True)
    states = state.new_full(problem.scores.shape[:2], -1)
    for t, row in trellis.backwards():
        before = trellis.best_source(row, trellis.step_weights, state)
        if trellis.has_junctions:
            feeder = trellis.best_source(row, trellis.join_weights, before)
            before = torch.where(trellis.junction.gather(1, before), feeder, before)
        state = torch.where((t + 1 < trellis.lengths)[:, None], before, state)
        states[:, t] = torch.where(
            (t < trellis.lengths) & (score[:, 0] > -torch.inf), state[:, 0], -1
        )
    return BestPath(score[:, 0].to(problem.scores.dtype), states)


def forward(problem: Problem) -> Tensor:
    return _Trellis(problem, _scatter_logsum).run(keep=False).logsumexp(1).to(problem.scores.dtype)


def forward_backward(problem: Problem) -> Posteriors:
    trellis = _Trellis(problem, _scatter_logsum)
    sources, targets = trellis.sources, trellis.targets
    ending = trellis.run(keep=True)
    total = ending.logsumexp(1)
    # With no path every cell is -inf already, and subtracting -inf would make it NaN.
    norm = total.nan_to_num(neginf=0.0)[:, None]
    occupancy = problem.scores.new_zeros(problem.scores.shape)
    arc_counts = torch.zeros_like(trellis.step_weights)
    gamma = torch.zeros_like(trellis.start)
    ahead = trellis.nothing  # beta plus the emitted score, one frame later
    for t, alpha in trellis.backwards():
        onward = ahead.gather(1, targets) + trellis.step_weights
        beta = _scatter_logsum(trellis.nothing, sources, onward)
        if trellis.has_junctions:
            joining = beta.gather(1, targets) + trellis.join_weights
            beta = _scatter_logsum(beta, sources, joining)
            onward = torch.maximum(onward, joining)
        arc_counts += (alpha.gather(1, sources) + onward - norm).exp()
        beta = torch.where((trellis.lengths == t + 1)[:, None], trellis.final, beta)
        gamma = (alpha + beta - norm).exp().masked_fill(trellis.junction, 0.0)
        occupancy[:, t].scatter_add_(1, trellis.columns, gamma.to(occupancy.dtype))
        ahead = beta + trellis.emitted(t)
    counts = arc_counts[:, : problem.most_arcs], gamma, (ending - norm).exp()
    return Posteriors(*(part.to(occupancy.dtype) for part in (total, occupancy, *counts)))
