"""How kernels are compiled, cached and spread over threads."""

import contextlib
import functools
import hashlib
import os
import queue
import re
import sys
import threading
import types
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from hybrid.progress import log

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
    """Compile an entry point that releases the GIL; its first argument is an array.

    Each precision is cached under its own name: processes that add different signatures to one
    numba index at the same moment can overwrite each other's code. The name also holds a hash of
    all the code that the kernel can reach, since numba looks only at the kernel's own file.
    """
    compiled: dict[str, Callable[..., Any]] = {}

    def call(first: np.ndarray, *rest: Any) -> Any:
        precision = first.dtype.char
        if precision not in compiled:
            named = types.FunctionType(function.__code__, function.__globals__)
            version = source_digest(function.__module__)
            named.__qualname__ = f"{function.__name__}_{first.dtype.name}_{version}"
            try:
                dispatcher: Any = numba.njit(nogil=True, error_model="numpy", cache=True)(named)
                dispatcher._cache.__class__ = _QuickCache
                dispatcher._cache._cache_file.__class__ = _CheckedCacheFile
            except RuntimeError:  # no folder can be written to
                dispatcher = numba.njit(nogil=True, error_model="numpy")(named)
            with _saying_if_slow():
                result = compiled.setdefault(precision, dispatcher)(first, *rest)
            return result
        return compiled[precision](first, *rest)

    return call


class _QuickCache(FunctionCache):
    """numba itself would first import all that it needs to compile, which takes half a second."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


class _CheckedCacheFile(IndexDataCacheFile):
    """numba itself would run damaged machine code, and fail on a full disk."""

    def _dump(self, content: Any) -> bytes:
        pickled = super()._dump(content)
        return pickled + hashlib.sha256(pickled).digest()  # unpickling stops before it

    def _load_index(self) -> dict[Any, str]:
        try:
            return super()._load_index()
        except Exception:  # damage makes unpickling raise all kinds
            return {}

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(content[:-32]).digest() != content[-32:]:
            return None
        return super()._load_data(name)

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save(key, data)


@functools.cache
def source_digest(module: str) -> str:
    """A hash of a module's source, and of all that it imports from its package, at any depth."""
    package = module.partition(".")[0]
    sources = dict[str, bytes]()
    waiting = [module]
    imports = re.compile(rf"^from ({package}[\w.]*) import (\([^)]*\)|.*)".encode(), re.MULTILINE)
    while waiting:
        name = waiting.pop()
        file = getattr(sys.modules.get(name), "__file__", None)
        if name in sources or not file or not os.path.isfile(file):
            continue
        sources[name] = Path(file).read_bytes()
        for home, names in imports.findall(sources[name]):
            inner = [f"{home.decode()}.{one}" for one in re.findall(r"\w+", names.decode())]
            waiting += [one for one in inner if one in sys.modules] or [home.decode()]
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:12]


class _Announcer(event.Listener):
    """numba takes its compiler's lock to load from the cache too, so only this event tells."""

    has_spoken = False

    def on_start(self, happened: event.Event) -> None:
        if not _Announcer.has_spoken:
            _Announcer.has_spoken = True
            log.info("compiling kernels for this machine; later runs find them in a cache")

    def on_end(self, happened: event.Event) -> None:
        pass


def _saying_if_slow() -> AbstractContextManager[Any]:
    return event.install_listener("numba:compile", _Announcer())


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
    if most <= 1:
        job()
        return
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
