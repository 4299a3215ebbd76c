"""What a model keeps of its last alignments: timing, pronunciations, and what follows what."""

from collections import Counter

import numpy as np
import torch

from hybrid.decoding import timing
from hybrid.graph.successors import merged_counts
from hybrid.graph.units import SILENCE
from hybrid.language import variants
from hybrid.language.g2p import Pronunciation
from hybrid.progress import log, some_of
from hybrid.training import distributed
from hybrid.training.run import Run

UTTERANCES_AT_ONCE = 500
NARROWEST_SHARE = 0.1  # of the recordings: with so many in a narrow band, a model knows that band
MOST_TIMED_FRAMES = 2_000_000  # durations are known well enough by then


def summarize_states(run: Run) -> None:
    """Record how long each state lasts and where it lies, and name those that got no frames."""
    units = run.model.units
    run.model.tables["timing"], used = timing_table(run)
    idle = np.flatnonzero(~np.isin(units.state_of_column, used))
    if len(idle):
        names = units.column_names()
        log.warning(
            "these states got no frames and keep their earlier parameters: "
            f"{some_of([names[column] for column in idle])}"
        )
    if run.model.front_end.can_augment:
        reaches = [item.hertz for item in run.data.items.values()]
        run.model.tables["hertz"] = torch.tensor([np.quantile(reaches, NARROWEST_SHARE)])
    if run.settings.units.kind != "words":
        run.model.tables["successors"] = torch.from_numpy(successor_counts(run))
    weigh_variants(run)


def weigh_variants(run: Run) -> None:
    model = run.model
    heard = Counter[tuple[str, Pronunciation]]()
    if run.settings.units.kind == "words":
        return
    for number in run.aligned():
        spoken = run.alignments[number].pronunciations(model.units)
        heard.update(zip(run.data.items[number].words, spoken, strict=True))
    heard = sum(distributed.gathered([heard]), Counter())
    run.model = model.changed(variants=variants.estimated(heard, model.lexicon, model.variants))


def timing_table(run: Run) -> tuple[torch.Tensor, np.ndarray]:
    """The table that `timing.summarize` makes, and the states that the alignments use."""
    units = run.model.units
    parts = []
    used = set[int]()
    every = run.data.training_frames() // MOST_TIMED_FRAMES + 1
    for number in run.aligned():
        alignment = run.alignments[number].in_rows(run.model.emission.stride)
        used.update(alignment.states.tolist())
        if number % every == 0:
            stops = alignment.frames.cumsum(dtype=np.int32)
            lengths = np.full_like(stops, stops[-1])
            parts.append(
                timing.Segments(alignment.states, stops - alignment.frames, stops, lengths)
            )
    fields = zip(*distributed.gathered(parts), strict=True)
    segments = timing.Segments(*map(np.concatenate, fields))
    summary = timing.summarize(
        segments, int(units.first_state[-1]), run.settings.timing.constraint_trim
    )
    if SILENCE in units.index:
        summary[: units.sizes[0], timing.WINDOW] = 0, 1
    return torch.from_numpy(summary), np.array(distributed.gathered(sorted(used)))


def successor_counts(run: Run) -> np.ndarray:
    model = run.model
    tables = [np.zeros((0, 4), np.int64)]
    for number in run.aligned():
        rows = run.alignments[number].in_rows(model.emission.stride)
        tables.append(rows.successor_counts(model.units))
        if len(tables) > UTTERANCES_AT_ONCE:
            tables = [merged_counts(tables)]
    return merged_counts(distributed.gathered([merged_counts(tables)]))
