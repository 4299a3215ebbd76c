"""Files of arrays that only save time: they are checked when read, and never have to be written."""

import contextlib
import hashlib
import math
import mmap
from io import BufferedIOBase
from pathlib import Path
from typing import Any, cast

import numpy as np
import xxhash

from hybrid.writing import replacing

Arrays = dict[str, np.ndarray]
ALIGNMENT = 64  # bytes, as NumPy aligns the values after a header
CHECKSUM_BYTES = 16


def load(path: Path) -> Arrays | None:
    """None if the file is missing or damaged. Only the pages that are used take memory."""
    with contextlib.suppress(OSError, ValueError), path.open("rb") as file:
        if file.read(CHECKSUM_BYTES) != _checksum(file, path):
            return None
        mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        if hasattr(mmap, "MADV_RANDOM"):  # or each page that is used brings its neighbours
            mapped.madvise(mmap.MADV_RANDOM)
        file.seek(ALIGNMENT)
        names = _next_array(file, mapped).tolist()
        return {name: _next_array(file, mapped) for name in names}
    return None


def save(path: Path, arrays: Arrays) -> None:
    """A checksum, and then the names and each array in NumPy's format."""
    with replacing(path) as file:
        file.write(bytes(ALIGNMENT))
        for values in np.array(list(arrays)), *arrays.values():
            np.lib.format.write_array(file, np.asarray(values, order="C"), (1, 0), False)
            file.write(bytes(-file.tell() % ALIGNMENT))
        checksum = _checksum(file, path)
        file.seek(0)
        file.write(checksum)


def _checksum(file: BufferedIOBase, path: Path) -> bytes:
    """Of the name too, so that one file cannot pass for another."""
    file.seek(CHECKSUM_BYTES)
    return hashlib.file_digest(
        file, lambda: cast(Any, xxhash.xxh3_128(path.name.encode()))
    ).digest()


def _next_array(file: BufferedIOBase, mapped: mmap.mmap) -> np.ndarray:
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    values = np.frombuffer(mapped, dtype, math.prod(shape), file.tell())
    file.seek(values.nbytes + -values.nbytes % ALIGNMENT, 1)
    return values.reshape(shape)
