"""How kernels are compiled, cached and spread over threads."""

import os
import queue
import threading
import types
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numba
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")
# Only other compiled code calls these, so they need no wrappers, which saves compile time.
_INTERNAL: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}
_INLINED: dict[str, Any] = _INTERNAL | {"_nrt": False, "forceinline": True}


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an inner loop. It may not allocate, so it pays for no reference counts."""
    return numba.njit(**_INLINED)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that kernels call, and that may allocate."""
    return numba.njit(**_INTERNAL)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile an entry point that releases the GIL; its first argument is a float array.

    Each precision is cached under its own name: processes that add different signatures to one
    numba index at the same moment can overwrite each other's code.
    """
    compiled: dict[str, Callable[..., Any]] = {}

    def call(first: np.ndarray, *rest: Any) -> Any:
        precision = first.dtype.char
        if precision not in compiled:
            named = types.FunctionType(function.__code__, function.__globals__)
            named.__qualname__ = f"{function.__name__}_{first.dtype.name}"
            try:
                dispatcher = numba.njit(nogil=True, error_model="numpy", cache=True)(named)
            except RuntimeError:  # no folder can be written to
                dispatcher = numba.njit(nogil=True, error_model="numpy")(named)
            compiled.setdefault(precision, dispatcher)
        return compiled[precision](first, *rest)

    return call


class _Workers:
    """Threads that wait for jobs. An executor's futures cost as much as a small search."""

    def __init__(self) -> None:
        self.forget()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self.forget)

    def forget(self) -> None:
        self.jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.count = 0

    def run(self, job: Callable[[], None], threads: int) -> None:
        while self.count < threads - 1:
            self.count += 1
            threading.Thread(target=self._serve, args=(self.jobs,), daemon=True).start()
        outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        for _ in range(threads - 1):
            self.jobs.put((job, outcomes))
        job()
        for _ in range(threads - 1):
            if failure := outcomes.get():
                raise failure

    @staticmethod
    def _serve(jobs: queue.SimpleQueue[Any]) -> None:
        while True:
            job, outcomes = jobs.get()
            failure = None
            try:
                job()
            except BaseException as error:
                failure = error
            del job  # it holds the caller's arrays
            outcomes.put(failure)


_workers = _Workers()


def run_on_threads(job: Callable[[], None], most: int) -> None:
    """Run `job` at once on as many threads as torch uses, but at most `most`."""
    import torch  # here, so that the kernels of `language` load without it

    _workers.run(job, min(torch.get_num_threads(), most))


def map_on_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """For work that spends its time in kernels, and so lets other threads run."""
    results: dict[int, Result] = {}
    tickets = iter(range(len(items)))

    def job() -> None:
        for number in tickets:
            results[number] = function(items[number])

    run_on_threads(job, len(items))
    return [results[number] for number in range(len(items))]
