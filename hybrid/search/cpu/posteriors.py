"""Forward-backward over a batch, by the method that suits each graph.

Rescaled probabilities win where arcs are many or rows are short. Along a long chain the forward
and backward peaks drift too far apart for them, so such graphs go straight to the log domain.
"""

import math

import numpy as np

from hybrid.jit import inlined, kernel
from hybrid.search.cpu.layout import is_unusable, view_of
from hybrid.search.cpu.logarithmic import log_search, logarithmic_of
from hybrid.search.cpu.scaled import Workspace, linear_of, scaled_search
from hybrid.search.cpu.simd import LANES, aligned, take_ticket, whole_vectors
from hybrid.search.problem import Packed


@inlined
def _clear(array: np.ndarray) -> None:
    for at in range(array.size):
        array.flat[at] = 0


@kernel
def posteriors_kernel(
    scores: np.ndarray,
    lengths: np.ndarray,
    packed: Packed,
    tickets: np.ndarray,
    share: int,
    most_states: int,
    block: int,
    totals: np.ndarray,
    occupancy: np.ndarray,
    arc_counts: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Fill totals [B], occupancy [B, T or 0, E], arc_counts [B, A] and ends [B, 2, S]."""
    width = whole_vectors(most_states)
    cells, rows = (block + 3) * width, np.empty(0)  # each method's rows wait until it is needed
    checkpoints = aligned((scores.shape[1] // block + 1) * width, 0.0)
    counts = np.empty(arc_counts.shape[1])
    work = Workspace(rows, rows, rows, rows)
    current = logs_of = -1
    for _ in range(0, len(lengths), share):
        first = take_ticket(tickets) * share
        for b in range(first, min(first + share, len(lengths))):
            if packed.graph_of[b] != current:
                current = packed.graph_of[b]
                graph = view_of(packed, current)
                states = len(graph.log_start)
                rescale = states <= 2 * LANES or len(graph.sources) > 4 * states
                if rescale:
                    linear = linear_of(graph)
                    rescale = linear.usable
                if rescale and len(work.alpha) == 0:
                    work = Workspace(
                        aligned(cells, 0.0),
                        aligned(cells, 0.0),
                        aligned(width, 0.0),
                        aligned(block, 0.0),
                    )
            own = scores[b]
            frames = lengths[b]
            occupied = occupancy[b]
            own_ends = ends[b]
            total = np.nan
            usable = not is_unusable(own, frames)
            for attempt in range(0 if rescale and 0 < frames <= block else 1, 2 if usable else 0):
                _clear(occupied)
                _clear(counts)
                _clear(own_ends)
                if attempt == 0:
                    total = scaled_search(
                        own, frames, graph, linear, work, occupied, counts, own_ends
                    )
                    if not math.isnan(total):
                        break
                else:
                    if len(rows) == 0:
                        rows = aligned(cells, 0.0)
                    if logs_of != current:
                        logs, logs_of = logarithmic_of(graph), current
                    total = log_search(
                        own,
                        frames,
                        graph,
                        logs,
                        block,
                        rows,
                        checkpoints,
                        occupied,
                        counts,
                        own_ends,
                    )
            totals[b] = total
            for arc in range(len(counts)):
                arc_counts[b, arc] = counts[arc]
