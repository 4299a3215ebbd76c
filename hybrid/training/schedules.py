"""Learning-rate schedules, as factors of the first rate."""

import math

import torch
from torch import Tensor

from hybrid.settings import Training

WARM_UP = 0.04
PLATEAU_GAIN = 0.01


def kanejiya_factors(updates: Tensor, theta: float) -> Tensor:
    """eta(k) / eta(0) for eta(k) = eta(k - 1) (1 - theta / k), in closed form."""
    k = updates.double()
    return (torch.lgamma(k + 1 - theta) - torch.lgamma(k + 1) - math.lgamma(1 - theta)).exp()


class KanejiyaDecay(torch.optim.lr_scheduler.LRScheduler):
    """eta(k) = eta(k - 1) (1 - theta / k), for any torch optimiser."""

    def __init__(
        self, optimizer: torch.optim.Optimizer, theta: float, last_epoch: int = -1
    ) -> None:
        self.theta = theta
        super().__init__(optimizer, last_epoch)

    def get_lr(self) -> list[float | Tensor]:
        factor = float(kanejiya_factors(torch.tensor(self.last_epoch), self.theta))
        return [rate * factor for rate in self.base_lrs]


def factors(
    training: Training, updates: Tensor, progress: Tensor, held_out_losses: list[float]
) -> Tensor:
    """The factor at each of `updates`, which lie at `progress` from 0 to 1 through the run."""
    if training.schedule == "kanejiya":
        return kanejiya_factors(updates, training.theta)
    if training.schedule == "constant":
        return torch.ones_like(progress)
    stalls = sum(
        loss > (1 - PLATEAU_GAIN) * min(held_out_losses[:place])
        for place, loss in enumerate(held_out_losses)
        if place
    )
    decay = {
        "cosine": 0.01 + 0.99 * (1 + torch.cos(math.pi * progress)) / 2,
        "exponential": 0.01**progress,
        "plateau": torch.full_like(progress, 0.5**stalls),
    }[training.schedule]
    return decay * (0.05 + progress / WARM_UP).clamp(max=1)
