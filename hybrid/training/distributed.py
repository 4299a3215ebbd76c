"""Many processes. With one, every function here does nothing."""

import contextlib
import itertools
import os
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor, distributed

from hybrid.tensors import choose_device

Item = TypeVar("Item")
_stores: list["distributed.Store"] = []
_trainings = itertools.count()


@contextlib.contextmanager
def joining(device: torch.device) -> Iterator[torch.device]:
    """Train in the group that torchrun describes, if any. Yields this process's device."""
    if int(os.environ.get("WORLD_SIZE", "1")) <= 1:
        yield device
        return
    from hybrid.training.watchdog import watching

    if device.type == "cuda":
        device = choose_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
        torch.cuda.set_device(device)
    if not _joined():
        store, own, count = next(distributed.rendezvous("env://"))
        # torchrun keeps its store when it restarts the processes.
        store = distributed.PrefixStore(os.environ.get("TORCHELASTIC_RESTART_COUNT", "0"), store)
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        distributed.init_process_group(backend, store=store, rank=own, world_size=count)
        _stores[:] = [store]
    with contextlib.ExitStack() as stack:
        for store in _stores:  # none, if the caller made the group
            own_keys = distributed.PrefixStore(f"training{next(_trainings)}", store)
            stack.enter_context(watching(own_keys, rank(), size()))
        yield device
        gathered([None])  # nobody leaves before the model is saved


def leave() -> None:
    if _joined():
        # gloo's thread needs the GIL to free its last message, and torch 2.6 would deadlock on it.
        time.sleep(0.2)
        distributed.destroy_process_group()


def rank() -> int:
    return distributed.get_rank() if _joined() else 0


def size() -> int:
    return distributed.get_world_size() if _joined() else 1


def summed(values: Tensor) -> Tensor:
    if _joined():
        values = values.contiguous()
        sent = values.to(_reachable(values.device))
        distributed.all_reduce(sent)
        values.copy_(sent)
    return values


def _reachable(device: torch.device) -> torch.device:
    """A caller's own group may have NCCL alone, which takes only a card's tensors."""
    if device.type == "cpu" and "cpu:" not in distributed.get_backend_config():
        return torch.device("cuda", torch.cuda.current_device())
    return device


def gathered(items: list[Item]) -> list[Item]:
    """All processes' items, in the order of their ranks."""
    if not _joined():
        return items
    parts: list[list[Item]] = [[] for _ in range(size())]
    distributed.all_gather_object(parts, items)
    return [item for part in parts for item in part]


def merged(named: dict[str, Item]) -> dict[str, Item]:
    """All processes' entries. Of those with one name, the lowest rank's is kept."""
    return dict(reversed(gathered(list(named.items()))))


def from_leader(value: Item) -> Item:
    """The first process's value."""
    values = [value]
    if _joined():
        distributed.broadcast_object_list(values)
    return values[0]


def average_gradients(parameters: list[torch.nn.Parameter]) -> None:
    """In one message. A parameter that this process's batch did not reach counts as zero."""
    if _joined():
        for weights in parameters:
            weights.grad = torch.zeros_like(weights) if weights.grad is None else weights.grad
        _average([weights.grad for weights in parameters if weights.grad is not None])


def owners_of(tensors: Sequence[Tensor]) -> list[int]:
    """A process for each tensor, so that all get about as many numbers."""
    loads = [0] * size()
    owners = [0] * len(tensors)
    for place in sorted(range(len(tensors)), key=lambda place: -tensors[place].numel()):
        owners[place] = loads.index(min(loads))
        loads[owners[place]] += tensors[place].numel()
    return owners


@torch.no_grad()
def copy_from_owners(tensors: Sequence[Tensor], owners: list[int]) -> None:
    for sender in sorted(set(owners)) if _joined() else ():
        sent = [one for one, owner in zip(tensors, owners, strict=True) if owner == sender]
        with _as_one(sent) as flat:
            distributed.broadcast(flat, sender)


def average_buffers(network: torch.nn.Module) -> None:
    if _joined():
        _average([buffer for buffer in network.buffers() if buffer.is_floating_point()])


@torch.no_grad()
def _average(tensors: list[Tensor]) -> None:
    if tensors:
        with _as_one(tensors) as flat:
            summed(flat).div_(size())


@contextlib.contextmanager
def _as_one(tensors: list[Tensor]) -> Iterator[Tensor]:
    """Yields their values end to end, for one message, and then copies them back."""
    flat = torch.cat([one.flatten() for one in tensors])
    yield flat
    parts = flat.split([one.numel() for one in tensors])
    torch._foreach_copy_(tensors, list(map(Tensor.view_as, parts, tensors)))


def _joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()
