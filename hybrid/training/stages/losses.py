"""The criteria that judge each row alone. Each is a mean over rows."""

import torch
from torch import Tensor
from torch.nn import functional

from hybrid.emissions.neural import Neural
from hybrid.settings import Training
from hybrid.training.corpus.examples import Examples
from hybrid.training.stages.backprop_plan import BackpropPlan


def frame_loss(
    emission: Neural,
    training: Training,
    plan: BackpropPlan,
    batch: Examples,
    log_posteriors: Tensor,
) -> Tensor:
    columns = batch.targets.columns
    is_plain = columns.shape[1] == 1 and not emission.settings.per_word and not plan.hold
    if not is_plain or training.criterion == "squared":
        targets = _targets(emission, training.label_smoothing, plan, batch)
        return distance(log_posteriors, targets, training.criterion == "squared")
    # The same, without a table of targets.
    smoothing = training.label_smoothing
    loss = functional.nll_loss(log_posteriors, columns[:, 0]) * (1 - smoothing)
    return loss.add(log_posteriors.mean(), alpha=-smoothing)


def distance(log_posteriors: Tensor, targets: Tensor, squared: bool) -> Tensor:
    """Cross-entropy, or half the squared error, between distributions [N, E].

    Outputs whose target is NaN belong to another word's network, and do not count.
    """
    counted = ~targets.isnan()
    targets = targets.nan_to_num(0.0)
    if squared:
        return 0.5 * ((log_posteriors.exp() - targets).square() * counted).sum(1).mean()
    return -(log_posteriors * targets).sum(1).mean()


@torch.no_grad()
def _targets(emission: Neural, smoothing: float, plan: BackpropPlan, batch: Examples) -> Tensor:
    """[N, E] the labels, smoothed, and mixed with the teacher's posteriors."""
    chosen, columns, shares, *_ = batch.targets
    targets = shares.new_zeros(len(chosen), emission.count).scatter_add_(1, columns, shares)
    if emission.settings.per_word:
        others = emission.groups != emission.groups[columns[:, :1]]
        return targets.masked_fill(others, torch.nan)
    targets = (1 - smoothing) * targets + smoothing / emission.count
    if (teacher := plan.teacher) is not None and plan.hold:
        known = teacher.frames_seen[columns[:, :1]] > 0  # it knows nothing of new words
        logits = teacher.logits(teacher.network, batch.inputs, chosen)
        targets = targets.lerp(teacher.log_posteriors(logits).exp(), plan.hold * known)
    return targets
