"""Scoring under the path constraint: a frame is scored only for the states that may hold it."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.emissions import Emission
from hybrid.graph.graph import altered, column_for_each_state
from hybrid.search.cpu.simd import LANES
from hybrid.search.timed import TimedGraph

UNSCORED = -1e30
SLICE_FRAMES = 400


class Tables(NamedTuple):
    by_column: Tensor  # [B, T, E]
    by_state: Tensor  # [B, T, S] in whole vectors, so that the search reads neighbouring cells


class Windowed:
    """`timed` searches the table that has a column for each state."""

    def __init__(self, emission: Emission, timed: TimedGraph) -> None:
        ids, states = timed.graph.emission_ids, len(timed.windows)
        own = column_for_each_state(ids)
        self.timed = dataclasses.replace(timed, graph=altered(timed.graph, emission_ids=own))
        self._emission = emission
        self._column_of_state = functional.pad(ids[:states], (0, -states % LANES))
        self._state_of_column = torch.full([emission.count], -1)
        self._state_of_column[ids[:states]] = torch.arange(states)

    def scores(self, frames: Tensor, lengths: Tensor) -> Tables:
        inputs = self._emission.prepare(frames, lengths)
        if self._emission.scores_all_at_once:
            return Tables(inputs, inputs.index_select(2, self._column_of_state.to(inputs.device)))
        by_state = self._open_cells(inputs, self._emission.rows(lengths).numpy(force=True))
        states = self._state_of_column.to(inputs.device)
        by_column = by_state.gather(2, states.clamp(min=0).expand(*by_state.shape[:2], -1))
        by_column[..., states < 0] = UNSCORED  # words that the grammar leaves out
        return Tables(by_column, by_state)

    def _open_cells(self, inputs: Tensor, rows: np.ndarray) -> Tensor:
        """Score each slice of relative time for the states whose windows reach into it."""
        (batch, count), (opens, closes) = inputs.shape[:2], self.timed.windows.T
        moments = ((np.arange(count) + 0.5) / rows[:, None]).ravel()
        order = np.argsort(moments, kind="stable")[: rows.sum()]
        inputs, columns = inputs.flatten(0, 1), self._column_of_state.to(inputs.device)
        scores = torch.full((len(moments), len(columns)), UNSCORED, device=inputs.device)
        for part in np.array_split(order, len(order) // SLICE_FRAMES + 1):
            needed = np.flatnonzero((closes >= moments[part[0]]) & (opens <= moments[part[-1]]))
            if len(needed):
                states, places = slice(needed[0], needed[-1] + 1), torch.from_numpy(part)
                places = places.to(inputs.device)
                chosen = inputs.index_select(0, places)[None]
                found = self._emission.score(chosen, columns[None, states])[0]
                scores[:, states].index_copy_(0, places, found.to(scores.dtype))
        return scores.view(batch, count, -1)
