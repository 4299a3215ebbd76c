"""CUDA graphs: work that is launched from Python once, and then replayed by the card alone.

An update is hundreds of small kernels, and launching each takes longer than running it.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

Function = TypeVar("Function", bound=Callable[..., Any])


class Replayer(Protocol):
    def __call__(self, function: Function) -> Function: ...


def eager(function: Function) -> Function:
    return function


def rounded_up(size: int, steps: int = 4) -> int:
    """To one of so many sizes in each octave, since each shape needs a graph of its own."""
    step = max((1 << (size - 1).bit_length()) // (2 * steps), 1)
    return -(-size // step) * step


@contextlib.contextmanager
def capturing(device: torch.device, is_wanted: bool) -> Iterator[Replayer]:
    """Yields a decorator for functions that never wait for the card or draw on the host.

    Such a function may change tensors in place. What it returns lasts until its next call.
    """
    made: list[_Replayed] = []

    def replayed(function: Function) -> Function:
        made.append(_Replayed(function, device))
        return cast(Function, made[-1])

    try:
        yield replayed if is_wanted else eager
    finally:
        for one in made:  # the garbage collector might free a graph in the midst of a capture
            one.recordings.clear()


class _Recording(NamedTuple):
    graph: torch.cuda.CUDAGraph
    inputs: list[Tensor]
    outputs: Any


class _Replayed:
    """The first call with some shapes runs as usual, which compiles kernels and fills caches."""

    def __init__(self, function: Callable[..., Any], device: torch.device) -> None:
        self.function = function
        self.device = device
        self.seen: set[Hashable] = set()
        self.recordings: dict[Hashable, _Recording | None] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves = pytree.tree_leaves(arguments)
        key = tuple((one.shape, one.dtype) if isinstance(one, Tensor) else one for one in leaves)
        if key in self.seen and key not in self.recordings:
            self.recordings[key] = self._recorded(arguments)
        if (kept := self.recordings.get(key)) is None:
            outputs = self.function(*arguments)
            self.seen.add(key)
            return outputs
        if kept.inputs:
            torch._foreach_copy_(kept.inputs, _tensors(leaves))
        kept.graph.replay()
        return kept.outputs

    def _recorded(self, arguments: tuple[Any, ...]) -> _Recording | None:
        """None if the card has no room for the graph's own memory."""
        earlier = next(filter(None, self.recordings.values()), None)
        try:
            own = pytree.tree_map_only(Tensor, Tensor.clone, arguments)
            with recording(self.device, earlier.graph if earlier else None) as graph:
                outputs = self.function(*own)
        except torch.OutOfMemoryError:
            return None
        return _Recording(graph, _tensors(pytree.tree_leaves(own)), outputs)


@contextlib.contextmanager
def recording(
    device: torch.device, sharing: torch.cuda.CUDAGraph | None
) -> Iterator[torch.cuda.CUDAGraph]:
    """Other threads go on pinning the next batches meanwhile."""
    graph = torch.cuda.CUDAGraph()
    pool = sharing.pool() if sharing else None
    with torch.cuda.device(device), torch.cuda.graph(graph, pool, _stream(device), "thread_local"):
        yield graph


@functools.cache
def _stream(device: torch.device) -> torch.cuda.Stream:
    """Always the same, since cuBLAS keeps a workspace for each."""
    return torch.cuda.Stream(device)


def _tensors(leaves: list[Any]) -> list[Tensor]:
    return [one for one in leaves if isinstance(one, Tensor)]
