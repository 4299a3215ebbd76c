"""Training criteria. Each is a mean over frames."""

import torch
from torch import Tensor

from hybrid.graph.graph import Graph
from hybrid.search import forward

# Scaled down, rival words keep enough of the posterior to teach something.
MMI_SCALE = 0.2


def frame_loss(log_posteriors: Tensor, targets: Tensor, squared: bool) -> Tensor:
    """Cross-entropy, or half the squared error, between distributions [N, E].

    Outputs whose target is NaN belong to another word's network, and do not count.
    """
    counted, targets = ~targets.isnan(), targets.nan_to_num(0.0)
    if squared:
        return 0.5 * ((log_posteriors.exp() - targets).square() * counted).sum(1).mean()
    return -(log_posteriors * targets).sum(1).mean()


def mmi_loss(scores: Tensor, lengths: Tensor, transcripts: list[Graph], rivals: Graph) -> Tensor:
    """Minus the log posterior of each transcript among all that the grammar allows."""
    scaled = MMI_SCALE * scores
    right, anything = forward(scaled, transcripts, lengths), forward(scaled, rivals, lengths)
    possible = right.isfinite() & anything.isfinite()  # a faster tempo can leave too few frames
    return torch.where(possible, anything - right, 0.0).sum() / (MMI_SCALE * lengths.sum())
