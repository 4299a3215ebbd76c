"""Scoring under the path constraint: a frame is scored only for the states that may hold it."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.decoding.exact import ExactDecoder
from hybrid.decoding.paths import Path
from hybrid.decoding.timing import timed_graph
from hybrid.graph.graph import altered, column_for_each_state
from hybrid.models.model import Model
from hybrid.progress import log
from hybrid.recognition.scoring import score_table
from hybrid.search.cpu.simd import LANES

UNSCORED = -1e30
SLICE_FRAMES = 400


class Tables(NamedTuple):
    by_column: Tensor  # [B, T, E]
    by_state: Tensor  # [B, T, S] in whole vectors, so that the search reads neighbouring cells


class Windowed:
    """`cells` counts those of the trellis that the constraint has left, and all that there were."""

    def __init__(self, model: Model, decoder: ExactDecoder) -> None:
        timed = timed_graph(model, decoder.compiled, model.settings.timing)
        ids = timed.graph.emission_ids
        states = len(timed.windows)
        own = altered(timed.graph, emission_ids=column_for_each_state(ids))
        self.timed = dataclasses.replace(timed, graph=own)
        self.cells = np.zeros(2, np.int64)
        self._model = model
        self._decoder = decoder
        self._emission = model.emission
        self._column_of_state = functional.pad(ids[:states], (0, -states % LANES))
        self._state_of_column = torch.full([model.emission.count], -1)
        self._state_of_column[ids[:states]] = torch.arange(states)

    def decode(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, list[Path | None]]:
        """The scores [B, T', E] and the best paths for features [B, T, D]."""
        scores, by_state = self.scores(frames, lengths)
        rows = self._emission.rows(lengths)
        states = self.timed.viterbi(by_state, rows).states
        self.cells += self.timed.cells(rows.numpy(force=True))
        if (lost := states[:, 0] < 0).any():
            log.warning(
                f"the path constraint ruled out every word in {int(lost.sum())} recording(s); "
                "searching those without it"
            )
            scores[lost] = score_table(self._model, frames[lost], lengths[lost])
            states[lost] = self._decoder.best_states(scores[lost], rows[lost])
        return scores, self._decoder.paths_of(states)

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
        batch, count = inputs.shape[:2]
        opens, closes = self.timed.windows.T
        moments = ((np.arange(count) + 0.5) / rows[:, None]).ravel()
        order = np.argsort(moments, kind="stable")[: rows.sum()]
        inputs, columns = inputs.flatten(0, 1), self._column_of_state.to(inputs.device)
        scores = torch.full((len(moments), len(columns)), UNSCORED, device=inputs.device)
        for part in np.array_split(order, len(order) // SLICE_FRAMES + 1):
            needed = np.flatnonzero((closes >= moments[part[0]]) & (opens <= moments[part[-1]]))
            if len(needed):
                states = slice(needed[0], needed[-1] + 1)
                places = torch.from_numpy(part)
                places = places.to(inputs.device)
                chosen = inputs.index_select(0, places)[None]
                found = self._emission.score(chosen, columns[None, states])[0]
                scores[:, states].index_copy_(0, places, found.to(scores.dtype))
        return scores.view(batch, count, -1)
