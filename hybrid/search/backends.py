"""Which back end takes a search, and what happens when the GPU's cannot."""

import contextlib
import functools
import importlib
import os
import shutil
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import torch

from hybrid.errors import HybridError
from hybrid.search import torch_backend
from hybrid.search.cpu import backend as cpu_backend
from hybrid.search.problem import Problem

PATIENCE_SECONDS = 1.0
# About what the torch back end takes for a frame, and for each of its arcs.
FRAME_SECONDS, ARC_SECONDS = 4e-4, 5e-8
_patience: list[float] = []  # the seconds that it may still take
_triton_faults: dict[torch.device, str] = {}


@contextlib.contextmanager
def starting_fast() -> Iterator[None]:
    """For a command that may need only a few small searches, which end before a kernel compiles."""
    _patience[:] = [PATIENCE_SECONDS]
    try:
        yield
    finally:
        _patience.clear()


def search(task: str, name: str, problem: Problem) -> Any:
    """Call the chosen back end's `viterbi`, `forward` or `forward_backward`."""
    chosen = choose_backend(name, problem)
    try:
        return getattr(chosen, task)(problem)
    except HybridError:
        raise
    except Exception as error:  # Triton's compiler and drivers raise all kinds
        if chosen in (cpu_backend, torch_backend):
            raise
        reason = f"Triton failed ({type(error).__name__}: {str(error).strip()[-200:]})"
        if isinstance(error, torch.OutOfMemoryError):
            reason = "one utterance's search does not fit in the card's memory"
        else:
            _triton_faults[problem.scores.device] = reason
    return getattr(_fall_back(reason), task)(problem)


def choose_backend(name: str, problem: Problem) -> ModuleType:
    device = problem.scores.device
    if name not in ("auto", "torch", "numba", "triton"):
        raise HybridError(f"unknown backend {name!r}; use auto, torch, numba or triton")
    if name == "auto" and device.type == "cpu" and _spends_patience(problem):
        return torch_backend
    if name == "numba" or (name == "auto" and device.type == "cpu"):
        return cpu_backend
    if name == "torch":
        return torch_backend
    if not problem.scores.numel():
        return cpu_backend
    if name == "auto" and device.type != "cuda":
        return _fall_back(f"Triton does not run on {device.type}")
    if device in _triton_faults:
        return _fall_back(_triton_faults[device])
    try:
        importlib.import_module("triton")
        from hybrid.search.gpu import backend as gpu_backend
    except Exception as error:
        is_missing = isinstance(error, ModuleNotFoundError)
        return _fall_back(
            "Triton is not installed" if is_missing else f"Triton fails to load ({error})"
        )
    if device.type == "cuda" and not has_c_compiler():
        return _fall_back("Triton needs a C compiler: install gcc, or name one in CC")
    if not gpu_backend.fits(problem):
        return _fall_back("an utterance's trellis is too large for the Triton kernels")
    return gpu_backend


@functools.cache
def has_c_compiler() -> bool:
    """Triton builds the launcher of each kernel with one of these."""
    return any(shutil.which(name) for name in (os.environ.get("CC", "gcc"), "clang"))


def _spends_patience(problem: Problem) -> bool:
    if not _patience:
        return False
    batch, frames, _ = problem.scores.shape
    _patience[0] -= frames * (FRAME_SECONDS + batch * problem.most_arcs * ARC_SECONDS)
    return _patience[0] > 0


@functools.cache
def _fall_back(reason: str) -> ModuleType:
    """Copying the scores to the CPU costs less than torch's launches for each frame."""
    warnings.warn(f"{reason}; searching on the CPU instead", stacklevel=2)
    return cpu_backend
