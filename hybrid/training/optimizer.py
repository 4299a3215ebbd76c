"""AdamW, optionally in the eigenbasis of each weight matrix's gradients (the SOAP method).

Neighbouring bands and frames are strongly correlated, and Adam can only rescale along its axes.
Rotating the axes first lets a few thousand updates do the work of several times as many.
"""

import torch
from torch import Tensor, nn

BETAS = (0.9, 0.99)
LARGEST_GRADIENT = 5.0
MEASURE_EVERY, ROTATE_EVERY = 4, 60
# A wider side stays unrotated: its eigenvectors would cost more than they save.
WIDEST = 1024


class Optimizer:
    """`state` is a flat dict of tensors, which the run saves as it is."""

    def __init__(
        self, parameters: list[nn.Parameter], state: dict[str, Tensor], decay: float, rotate: bool
    ) -> None:
        self.parameters, self.state, self.decay, self.rotate = parameters, state, decay, rotate
        for key, value in state.items():
            state[key] = value if key == "steps" else value.to(parameters[0].device)
        state.setdefault("steps", torch.tensor(0))

    @torch.no_grad()
    def step(self, rate: float) -> None:
        nn.utils.clip_grad_norm_(self.parameters, LARGEST_GRADIENT, foreach=True)
        steps = int(self.state["steps"].add_(1))
        size = rate * (1 - BETAS[1] ** steps) ** 0.5 / (1 - BETAS[0] ** steps)
        for place, weights in enumerate(self.parameters):
            if weights.grad is None:
                continue
            gradient = weights.grad.reshape(len(weights) if weights.ndim > 1 else 1, -1)
            mean, square = (
                self._kept(f"{name}.{place}", gradient, gradient.shape)
                for name in ("mean", "square")
            )
            sides = [
                side
                for side in (0, 1)
                if self.rotate and min(gradient.shape) > 1 and gradient.shape[side] <= WIDEST
            ]
            bases = {
                side: self._basis(f"{side}.{place}", side, gradient, mean, steps) for side in sides
            }
            for side, basis in bases.items():
                gradient = _times(gradient, basis, side)
            mean.lerp_(gradient, 1 - BETAS[0])
            square.mul_(BETAS[1]).addcmul_(gradient, gradient, value=1 - BETAS[1])
            change = mean / square.sqrt().add_(1e-8)
            for side, basis in bases.items():
                change = _times(change, basis.T, side)
            weights.mul_(1 - rate * self.decay).sub_(change.view_as(weights), alpha=size)

    def _basis(self, key: str, side: int, gradient: Tensor, mean: Tensor, steps: int) -> Tensor:
        """The eigenvectors of one side's gradient covariance. When they change, `mean` follows."""
        shape = (gradient.shape[side],) * 2
        covariance, basis = (
            self._kept(f"{name}{key}", gradient, shape) for name in ("covariance", "basis")
        )
        if steps < ROTATE_EVERY or steps % MEASURE_EVERY == 0:
            rows = gradient if side else gradient.T
            covariance.addmm_(rows.T, rows, beta=0.95)
        if steps in (1, 4, 16) or steps % ROTATE_EVERY == 0:
            # Finite input keeps eigh from failing before the loop can report a NaN loss.
            new = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0).double()).eigenvectors.to(basis)
            mean.copy_(_times(mean, basis.T @ new, side))
            basis.copy_(new)
        return basis

    def _kept(self, key: str, like: Tensor, shape: tuple[int, ...]) -> Tensor:
        if key not in self.state:
            self.state[key] = like.new_zeros(shape)
        return self.state[key]


def _times(matrix: Tensor, basis: Tensor, side: int) -> Tensor:
    return matrix @ basis if side else basis.T @ matrix
