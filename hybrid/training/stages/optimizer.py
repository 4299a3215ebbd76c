"""AdamW, optionally in the eigenbasis of each weight matrix's gradients (the SOAP method).

Neighbouring bands and frames are strongly correlated, and Adam can only rescale along its axes.
Rotating the axes first lets a few thousand updates do the work of several times as many.
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from hybrid.errors import HybridError
from hybrid.tensors import send
from hybrid.training import distributed
from hybrid.training.capture import Replayer, eager
from hybrid.training.run import OptimizerFactory

BETAS = (0.9, 0.99)
LARGEST_GRADIENT = 5.0
MEASURE_EVERY, ROTATE_EVERY = 4, 60
EARLY_ROTATIONS = (1, 4, 16)
# A wider side stays unrotated: its eigenvectors would cost more than they save.
WIDEST = 1024
ROWS, COLUMNS = range(2)


def waits_for_host(steps: int) -> bool:
    """Whether that update finds new eigenvectors. It is the time to read the loss, too."""
    return steps in EARLY_ROTATIONS or steps % ROTATE_EVERY == 0


class Optimizer:
    """`state` is a flat dict of tensors, which the run saves as it is.

    The rotations multiply matrices in the type `products`; all that is kept stays float32.
    `sparse` matrices stay unrotated: a row that few updates reach would leap when the axes turn.
    Among several processes, each parameter has one that keeps its state and updates it for all.
    """

    def __init__(
        self,
        parameters: list[nn.Parameter],
        state: dict[str, Tensor],
        decay: float,
        rotate: bool,
        products: torch.dtype | None = None,
        sparse: Collection[nn.Parameter] = (),
        replayed: Replayer = eager,
    ) -> None:
        self.parameters = parameters
        self.state = state
        self.decay = decay
        self.products = products
        self.sides = [
            _rotated_sides(one) if rotate and all(one is not other for other in sparse) else []
            for one in parameters
        ]
        self.owners = distributed.owners_of(parameters)
        self.own = [n for n, owner in enumerate(self.owners) if owner == distributed.rank()]
        for key in list(state):
            place = key.partition(".")[2]
            if place and int(place) not in self.own:  # a resumed process is given everyone's
                del state[key]
            else:
                state[key] = state[key].to(parameters[0].device)
        self._clip = replayed(lambda: clip(parameters))
        self._replayed_measure = replayed(self._measure)
        self._replayed_update = replayed(self._update)

    @torch.no_grad()
    def step(self, steps: int, rate: float) -> None:
        self._clip()
        if self._reached():
            if any(self.sides) and (steps < ROTATE_EVERY or steps % MEASURE_EVERY == 0):
                self._replayed_measure()
            if waits_for_host(steps):
                self._rotate()
            size = rate * (1 - BETAS[1] ** steps) ** 0.5 / (1 - BETAS[0] ** steps)
            factors = torch.tensor([1 - rate * self.decay, size])
            self._replayed_update(send(factors, self.parameters[0].device))
        distributed.copy_from_owners(self.parameters, self.owners)

    def _reached(self) -> list[int]:
        return [place for place in self.own if self.parameters[place].grad is not None]

    def _measure(self) -> None:
        """Follow the covariance of the gradients' rows and columns."""
        for place in self._reached():
            gradient = _as_matrix(self.parameters[place].grad)
            for side in self.sides[place]:
                rows = gradient if side == COLUMNS else gradient.T
                self._kept("covariance", place, side).addmm_(rows.T, rows, beta=0.95)

    def _rotate(self) -> None:
        """Take the covariances' eigenvectors as the new bases. The means turn with them."""
        sides = [(place, side) for place in self._reached() for side in self.sides[place]]
        found = _eigenvectors([self._kept("covariance", *one) for one in sides])
        for (place, side), new in zip(sides, found, strict=True):
            basis = self._kept("basis", place, side)
            mean = self._kept("mean", place)
            mean.copy_(_rotated(mean, {side: basis.T @ new}, back=False))
            basis.copy_(new)

    def _update(self, factors: Tensor) -> None:
        """`factors` [2] are what decay leaves of a weight, and the size of the step.

        The elementwise work runs on all parameters at once, which a GPU needs to stay busy.
        """
        places = self._reached()
        weights: list[Tensor] = [self.parameters[place] for place in places]
        means = [self._kept("mean", place) for place in places]
        squares = [self._kept("square", place) for place in places]
        bases = [self._bases(place) for place in places]
        rotated = [
            _rotated(_as_matrix(one.grad), own, back=False)
            for one, own in zip(weights, bases, strict=True)
        ]
        torch._foreach_lerp_(means, rotated, 1 - BETAS[0])
        torch._foreach_mul_(squares, BETAS[1])
        torch._foreach_addcmul_(squares, rotated, rotated, 1 - BETAS[1])
        roots = torch._foreach_sqrt(squares)
        torch._foreach_add_(roots, 1e-8)
        ratios = torch._foreach_div(means, roots)
        left, size = factors.unbind()
        torch._foreach_mul_(ratios, size)
        changes = [
            _rotated(ratio, own, back=True).view(one.shape)
            for ratio, own, one in zip(ratios, bases, weights, strict=True)
        ]
        torch._foreach_mul_(weights, left)
        torch._foreach_sub_(weights, changes)

    def keep(self) -> None:
        """The state is always up to date."""

    def _bases(self, place: int) -> dict[int, Tensor]:
        bases = {side: self._kept("basis", place, side) for side in self.sides[place]}
        return {side: one.to(self.products or one.dtype) for side, one in bases.items()}

    def _kept(self, name: str, place: int, side: int | None = None) -> Tensor:
        """A matrix like the parameter's, or a square one for a side of it. It starts as zeros."""
        key = f"{name}{'' if side is None else side}.{place}"
        if key not in self.state:
            like = _as_matrix(self.parameters[place].detach())
            shape = like.shape if side is None else (like.shape[side],) * 2
            self.state[key] = like.new_zeros(shape)
        return self.state[key]


class OwnOptimizer:
    """A torch optimiser of the user's. The schedule scales the rates that it was made with."""

    def __init__(
        self, parameters: list[nn.Parameter], state: dict[str, Tensor], factory: OptimizerFactory
    ) -> None:
        self.parameters = parameters
        self.state = state
        self.inner = factory(parameters)
        if not isinstance(self.inner, torch.optim.Optimizer):
            raise HybridError(
                f"optimizer= returned {type(self.inner).__name__}; it must make a torch optimiser, "
                "as in lambda parameters: torch.optim.Adam(parameters, 1e-3)"
            )
        self.peak = self.inner.param_groups[0].get("lr") or 1.0
        self._shares = [(group.get("lr") or 1.0) / self.peak for group in self.inner.param_groups]
        saved = self.inner.state_dict()
        for key, value in state.items():
            kind, place, name = (key + "..").split(".")[:3]
            if kind in ("tensor", "number"):
                saved["state"].setdefault(int(place), {})[name] = (
                    value if kind == "tensor" else value.item()
                )
        self.inner.load_state_dict(saved)

    def step(self, steps: int, rate: float) -> None:
        clip(self.parameters)
        for group, share in zip(self.inner.param_groups, self._shares, strict=True):
            if group.get("lr"):
                group["lr"] = rate * share
        self.inner.step()

    def keep(self) -> None:
        for place, own in self.inner.state_dict()["state"].items():
            for name, value in own.items():
                if isinstance(value, Tensor):
                    self.state[f"tensor.{place}.{name}"] = value
                elif isinstance(value, int | float):
                    dtype = torch.float64 if isinstance(value, float) else torch.int64
                    self.state[f"number.{place}.{name}"] = torch.tensor(value, dtype=dtype)


def clip(parameters: Sequence[Tensor]) -> None:
    gradients = [weights.grad for weights in parameters if weights.grad is not None]
    norm = torch.stack(torch._foreach_norm(gradients)).norm()
    torch._foreach_div_(gradients, norm.div_(LARGEST_GRADIENT).clamp_(min=1))


def _rotated_sides(weights: Tensor) -> list[int]:
    shape = _as_matrix(weights.detach()).shape
    return [side for side in (ROWS, COLUMNS) if min(shape) > 1 and shape[side] <= WIDEST]


def _eigenvectors(covariances: list[Tensor]) -> list[Tensor]:
    """Finite input keeps eigh from failing before the loop can report a NaN loss."""
    return [
        torch.linalg.eigh(one.nan_to_num(0, 0, 0).double()).eigenvectors.to(one)
        for one in covariances
    ]


def _as_matrix(values: Tensor | None) -> Tensor:
    assert values is not None
    return values.reshape(len(values) if values.ndim > 1 else 1, -1)


def _rotated(matrix: Tensor, bases: dict[int, Tensor], back: bool) -> Tensor:
    turned = matrix
    for side, basis in bases.items():
        turned = turned.to(basis.dtype)
        if side == ROWS:
            turned = (basis if back else basis.T) @ turned
        else:
            turned = turned @ (basis.T if back else basis)
    return turned.to(matrix.dtype)
