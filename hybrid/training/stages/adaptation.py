"""The steps that move a trained model towards a few recordings, and start its new words."""

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding import configure
from hybrid.emissions import Emission
from hybrid.graph.successors import merged_counts
from hybrid.language.ngrams import Ngrams
from hybrid.language.prose import Text
from hybrid.models import packing
from hybrid.models.model import BY_STATE
from hybrid.training.run import Figures, Run
from hybrid.training.stages import baum_welch, flat_start, realignment, rehearsal, summaries


def start(run: Run, fresh: Tensor, trust: float) -> None:
    """Align the known words by search, and the new ones by cutting them evenly."""
    realignment.realign(run, run.data.items.keys() - run.alignments.keys())
    if fresh.any():
        has_new = [n for n in run.data.own() if fresh[run.graph(n).own_columns.columns].any()]
        flat_start.segment(run, has_new)
        run.model.emission.start_columns(
            fresh.to(run.model.device), *flat_start.labelled_sample(run)
        )
    if (old := run.model.tables.get("successors")) is not None:
        new = summaries.successor_counts(run)
        wanted = trust**2 * int(old[:, -1].sum())  # with enough speech, half of the whole
        new[:, -1] *= max(1, int(wanted // new[:, -1].sum()))
        merged = torch.from_numpy(merged_counts([old.numpy(), new]))
        run.model = run.model.changed(tables=run.model.tables | {"successors": merged})


def adapt(run: Run, original: Emission, fresh: Tensor) -> Figures:
    """One iteration of EM that keeps the original's parameters as a prior."""
    emission = run.model.emission
    prior = run.settings.finetune.map_frames
    found = baum_welch.expectations(run)
    for name, values in original.state_dict().items():  # a new word's prior is its latest estimate
        if original.is_by_column(name, values, values):
            values[fresh] = emission.state_dict()[name][fresh]
    emission.adapt(found.statistics, original, found.frames / (found.frames + prior), prior)
    return {"log_likelihood": found.log_likelihood}


def mix_in(run: Run, own: Text, share: float) -> None:
    """Mix the transcripts' n-grams into the model's. Those of a compact file stay rounded."""
    model = run.model
    mixed = configure.with_own_text(model, own, "the transcripts", share)
    if isinstance(mixed.grammar, Ngrams) and packing.is_rounded(model.grammar):
        mixed = mixed.changed(grammar=packing.rounded(mixed.grammar))
    run.model = mixed


def describe_new_states(run: Run, fresh: Tensor) -> None:
    """Learn the transitions, timing and prototypes of the new words, and keep the others'."""
    if not fresh.any():
        return
    model = run.model
    before = dict(run.model.tables)
    realignment.realign(run)
    moves = realignment.move_counts(run)
    owners = model.units.first_move.searchsorted(np.arange(len(moves)), "right") - 1
    is_new = np.isin(owners, model.units.unit_of_column[fresh.numpy()])
    baum_welch.update_transitions(model, moves * is_new)
    model.tables["timing"], _ = summaries.timing_table(run)
    rehearsal.record_prototypes(run)
    for name in before.keys() & BY_STATE:
        model.tables[name] = before[name].index_put((fresh,), model.tables[name][fresh])
