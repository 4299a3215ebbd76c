"""Large arrays that follow from a model, kept in the user's cache so that it starts sooner."""

import contextlib
import hashlib
import marshal
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
import safetensors.numpy

from hybrid.errors import HybridError
from hybrid.files import replacing
from hybrid.jit import source_digest

Arrays = dict[str, np.ndarray]
FOLDER = platformdirs.user_cache_path("hybrid") / "derived"
MOST_FILES = 6
PLAIN_MARSHAL = 2  # far faster than `repr`; later versions also note which objects are shared
LARGE_VOCABULARY = 20_000  # with fewer words, nothing takes long enough to be worth a file


def remembered(make: Callable[[], Arrays], inputs: Iterable[Any]) -> Arrays:
    """What `make` returns, from a file if it has run on the same inputs with the same code.

    An input is an array, or is made of Python's own numbers, strings and containers.
    """
    from safetensors.torch import load_file  # here, so that `language` loads without torch

    digest = hashlib.sha256(source_digest(make.__module__).encode())
    for part in inputs:
        is_array = isinstance(part, np.ndarray)
        content = part.ravel().data if is_array else marshal.dumps(part, PLAIN_MARSHAL)
        digest.update(hashlib.sha256(content).digest())
    path = FOLDER / f"{digest.hexdigest()[:32]}.safetensors"
    with contextlib.suppress(OSError, safetensors.SafetensorError):
        mapped = load_file(path)  # only the pages that are used get read
        path.touch()
        return {name: values.numpy() for name, values in mapped.items()}
    arrays = make()
    with contextlib.suppress(OSError, HybridError, safetensors.SafetensorError):
        _keep(arrays, path)  # a full or read-only disk only costs time
    return arrays


def _keep(arrays: Arrays, path: Path) -> None:
    with replacing(path) as partial:
        safetensors.numpy.save_file(arrays, partial)
    by_last_use = sorted(FOLDER.glob("*.safetensors"), key=lambda file: file.stat().st_mtime)
    for file in by_last_use[:-MOST_FILES]:
        file.unlink()
