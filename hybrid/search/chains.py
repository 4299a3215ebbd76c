"""Graphs whose arcs join nearby states, as tensors of one shape for a whole batch."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from hybrid.arrays import bounds_of
from hybrid.search.problem import Packed


class Chains(NamedTuple):
    """B graphs of up to S states, in float32. Padding has column -1 and weights of -inf."""

    columns: Tensor  # [B, S]
    log_weights: Tensor  # [B, K, S] of the arc into state s from state s - least_offset - k
    log_start: Tensor  # [B, S]
    log_final: Tensor  # [B, S]
    least_offset: int

    def packed(self) -> Packed:
        columns = self.columns.numpy(force=True)
        weights = self.log_weights.numpy(force=True)
        is_state = columns >= 0
        owners, steps, targets = np.nonzero(weights > -np.inf)
        return Packed(
            np.arange(len(columns)),
            np.append(0, is_state.sum(1).cumsum()),
            bounds_of(owners, len(columns)),
            targets - self.least_offset - steps,
            np.ascontiguousarray(targets),
            weights[owners, steps, targets].astype(np.float64),
            self.log_start.numpy(force=True)[is_state].astype(np.float64),
            self.log_final.numpy(force=True)[is_state].astype(np.float64),
            columns[is_state],
        )
