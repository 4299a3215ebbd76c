"""Keeping a long job's memory flat."""

import ctypes
import sys

_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    """glibc keeps the holes that tensors of ever new sizes leave, until it is asked."""
    if _TRIM:
        _TRIM(0)
