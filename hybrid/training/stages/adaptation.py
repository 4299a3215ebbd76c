"""The steps that move a trained model towards a few recordings, and start its new words."""

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions import Emission
from hybrid.graph.successors import merged_counts
from hybrid.models.model import BY_STATE
from hybrid.training.run import Figures, Run
from hybrid.training.stages import baum_welch, flat_start, realignment, rehearsal, summaries


def start(run: Run, fresh: Tensor) -> None:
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
        new[:, -1] *= max(1, int(old[:, -1].sum()) // int(new[:, -1].sum()))  # half of the whole
        merged = torch.from_numpy(merged_counts([old.numpy(), new]))
        run.model = run.model.changed(tables=run.model.tables | {"successors": merged})


def adapt(run: Run, original: Emission, fresh: Tensor) -> Figures:
    """One iteration of EM that keeps the original's parameters as a prior."""
    emission, prior = run.model.emission, run.settings.finetune.map_frames
    found = baum_welch.expectations(run)
    for name, values in original.state_dict().items():  # a new word's prior is its latest estimate
        if original.is_by_column(name, values, values):
            values[fresh] = emission.state_dict()[name][fresh]
    emission.adapt(found.statistics, original, found.frames / (found.frames + prior), prior)
    return {"log_likelihood": found.log_likelihood}


def blend(run: Run, original: Emission, fresh: Tensor) -> None:
    """Move a network's weights part of the way back to the original's, which lacks new words."""
    emission, before = run.model.emission, dict(original.named_parameters())
    fresh = fresh.to(run.model.device)
    for name, weights in emission.named_parameters():
        blended = weights.lerp(before[name], run.settings.finetune.blend)
        if emission.is_by_column(name, weights, weights):
            blended[fresh] = weights[fresh]
        weights.copy_(blended)


def describe_new_states(run: Run, fresh: Tensor) -> None:
    """Learn the transitions, timing and prototypes of the new words, and keep the others'."""
    if not fresh.any():
        return
    model, before = run.model, dict(run.model.tables)
    realignment.realign(run)
    moves = realignment.move_counts(run)
    owners = model.units.first_move.searchsorted(np.arange(len(moves)), "right") - 1
    is_new = np.isin(owners, model.units.unit_of_column[fresh.numpy()])
    baum_welch.update_transitions(model, moves * is_new)
    model.tables["timing"], _ = summaries.timing_table(run)
    rehearsal.record_prototypes(run)
    for name in before.keys() & BY_STATE:
        model.tables[name] = before[name].index_put((fresh,), model.tables[name][fresh])
