"""Large arrays that follow from a shipped model, kept in the user's cache so that it starts sooner.

Nothing that follows from a user's own words may come here, since it would outlive their files.
"""

import contextlib
import hashlib
import marshal
import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import platformdirs

from hybrid import caching
from hybrid.caching import Arrays
from hybrid.errors import HybridError
from hybrid.jit import source_digest

FOLDER = platformdirs.user_cache_path("hybrid") / "derived"
SUFFIX = ".arrays"
MOST_FILES = 6
PLAIN_MARSHAL = 2  # far faster than `repr`; later versions also note which objects are shared
LARGE_VOCABULARY = 20_000  # with fewer words, nothing takes long enough to be worth a file


def remembered(make: Callable[[], Arrays], inputs: Iterable[Any]) -> Arrays:
    """What `make` returns, from a file if it has run on the same inputs with the same code.

    An input is an array, or is made of Python's own numbers, strings and containers.
    """
    digest = hashlib.sha256(source_digest(make.__module__).encode())
    for part in inputs:
        is_array = isinstance(part, np.ndarray)
        content = part.ravel().data if is_array else marshal.dumps(part, PLAIN_MARSHAL)
        digest.update(hashlib.sha256(content).digest())
    path = FOLDER / f"{digest.hexdigest()[:32]}{SUFFIX}"
    if (arrays := caching.load(path)) is None:
        arrays = make()
        with contextlib.suppress(HybridError):  # a full or read-only disk only costs time
            caching.save(path, arrays)
        with contextlib.suppress(OSError):
            _forget_old_files()
    with contextlib.suppress(OSError):
        os.utime(path)
    return arrays


def _forget_old_files() -> None:
    """The safetensors files of earlier releases go too, since they may hold a user's text."""
    by_last_use = sorted(FOLDER.glob(f"*{SUFFIX}"), key=lambda file: file.stat().st_mtime)
    for file in [*by_last_use[:-MOST_FILES], *FOLDER.glob("*.safetensors")]:
        file.unlink()
