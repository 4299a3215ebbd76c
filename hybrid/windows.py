"""The one way to feed a function of a whole sequence a piece at a time."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor

Output = TypeVar("Output")


class Windows(Generic[Output]):
    """Each `hop` inputs give `made` outputs, which depend on so many hops `before` and `after`.

    `function` takes a window of inputs, and the slice of its outputs that is wanted. It is given
    all that has come; or with `size`, windows of just so many hops, and then what is left.
    """

    def __init__(
        self,
        function: Callable[[Tensor, slice], Output],
        hop: int,
        made: int,
        before: int,
        after: int,
        size: int | None = None,
    ) -> None:
        self._function = function
        self._hop = hop
        self._made = made
        self._before = before
        self._after = after
        self._size = size
        self._waiting: list[Tensor] = []
        self._done = 0  # hops of those waiting, which are only context now

    def feed(self, pieces: Sequence[Tensor], is_last: bool) -> list[Output]:
        if not (self._waiting or pieces):
            return []
        waiting = torch.cat([*self._waiting, *pieces])
        outputs = []
        while window := self._next_window(len(waiting), is_last):
            ready = window // self._hop - self._after
            wanted = slice(self._done * self._made, ready * self._made)
            outputs.append(self._function(waiting[:window], wanted))
            self._done = min(ready, self._before)
            waiting = waiting[(ready - self._done) * self._hop :]
        if is_last and len(waiting) > self._done * self._hop:
            outputs.append(self._function(waiting, slice(self._done * self._made, None)))
        self._waiting = [waiting]
        return outputs

    def _next_window(self, length: int, is_last: bool) -> int:
        if self._size:
            return self._size * self._hop * (length > self._size * self._hop)
        return length * (not is_last and length // self._hop - self._after > self._done)
