"""AdamW, optionally in the eigenbasis of each weight matrix's gradients (the SOAP method).

Neighbouring bands and frames are strongly correlated, and Adam can only rescale along its axes.
Rotating the axes first lets a few thousand updates do the work of several times as many.
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from hybrid.errors import HybridError
from hybrid.training import distributed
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
    ) -> None:
        self.parameters, self.state, self.decay = parameters, state, decay
        self.rotates = [rotate and all(one is not other for other in sparse) for one in parameters]
        self.products = products
        self.owners = distributed.owners_of(parameters)
        self.own = [n for n, owner in enumerate(self.owners) if owner == distributed.rank()]
        for key in list(state):
            place = key.partition(".")[2]
            if place and int(place) not in self.own:  # a resumed process is given everyone's
                del state[key]
            else:
                state[key] = state[key].to(parameters[0].device)

    @torch.no_grad()
    def step(self, steps: int, rate: float) -> None:
        clip(self.parameters)
        if places := [place for place in self.own if self.parameters[place].grad is not None]:
            self._update(places, steps, rate)
        distributed.copy_from_owners(self.parameters, self.owners)

    def _update(self, places: list[int], steps: int, rate: float) -> None:
        """The elementwise work runs on all parameters at once, which a GPU needs to stay busy."""
        weights: list[Tensor] = [self.parameters[place] for place in places]
        gradients = [_as_matrix(one.grad) for one in weights]
        means, squares = (
            [
                self._kept(f"{name}.{place}", like, like.shape)
                for place, like in zip(places, gradients, strict=True)
            ]
            for name in ("mean", "square")
        )
        bases = [self._bases(*parts, steps) for parts in zip(places, gradients, means, strict=True)]
        if self.products:
            bases = [{side: one.to(self.products) for side, one in own.items()} for own in bases]
        rotated = [
            _rotated(one, own, back=False) for one, own in zip(gradients, bases, strict=True)
        ]
        torch._foreach_lerp_(means, rotated, 1 - BETAS[0])
        torch._foreach_mul_(squares, BETAS[1])
        torch._foreach_addcmul_(squares, rotated, rotated, 1 - BETAS[1])
        roots = torch._foreach_sqrt(squares)
        torch._foreach_add_(roots, 1e-8)
        changes = [
            _rotated(change, own, back=True).view(one.shape)
            for change, own, one in zip(
                torch._foreach_div(means, roots), bases, weights, strict=True
            )
        ]
        size = rate * (1 - BETAS[1] ** steps) ** 0.5 / (1 - BETAS[0] ** steps)
        torch._foreach_mul_(weights, 1 - rate * self.decay)
        torch._foreach_add_(weights, changes, alpha=-size)

    def keep(self) -> None:
        """The state is always up to date."""

    def _bases(self, place: int, gradient: Tensor, mean: Tensor, steps: int) -> dict[int, Tensor]:
        """Each side's eigenvectors of the gradients' covariance. `mean` turns with them."""
        bases = {}
        for side in (ROWS, COLUMNS) if self.rotates[place] and min(gradient.shape) > 1 else ():
            if gradient.shape[side] > WIDEST:
                continue
            shape = (gradient.shape[side],) * 2
            covariance = self._kept(f"covariance{side}.{place}", gradient, shape)
            bases[side] = basis = self._kept(f"basis{side}.{place}", gradient, shape)
            if steps < ROTATE_EVERY or steps % MEASURE_EVERY == 0:
                rows = gradient if side == COLUMNS else gradient.T
                covariance.addmm_(rows.T, rows, beta=0.95)
            if waits_for_host(steps):
                # Finite input keeps eigh from failing before the loop can report a NaN loss.
                new = torch.linalg.eigh(covariance.nan_to_num(0, 0, 0).double()).eigenvectors.to(
                    basis
                )
                mean.copy_(_rotated(mean, {side: basis.T @ new}, back=False))
                basis.copy_(new)
        return bases

    def _kept(self, key: str, like: Tensor, shape: tuple[int, ...]) -> Tensor:
        if key not in self.state:
            self.state[key] = like.new_zeros(shape)
        return self.state[key]


class OwnOptimizer:
    """A torch optimiser of the user's. The schedule scales the rates that it was made with."""

    def __init__(
        self, parameters: list[nn.Parameter], state: dict[str, Tensor], factory: OptimizerFactory
    ) -> None:
        self.parameters, self.state, self.inner = parameters, state, factory(parameters)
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
