"""One entry of a Kaldi archive: a matrix in binary, compressed or text form, or a recording."""

import re
import struct
from typing import BinaryIO

import numpy as np

_FLOATS = {b"F": "<f4", b"D": "<f8"}
# A compressed column maps its bytes to values piecewise, through four of its percentiles.
_KNOTS = (0, 64, 192, 255)
_LONGEST_TOKEN = 4096


def skip_key(file: BinaryIO) -> None:
    _token(file)


def read_entry(file: BinaryIO) -> np.ndarray | bytes:
    """The matrix at the file's position, or the bytes of the WAV there. Damage is a ValueError."""
    at = file.tell()
    mark = file.read(8)
    file.seek(at)
    if mark.startswith(b"RIFF"):
        return file.read(min(8 + int.from_bytes(mark[4:], "little"), _bytes_left(file)))
    if not mark.startswith(b"\0B"):
        return _text_matrix(file)
    file.seek(at + 2)
    kind = _token(file)
    if kind in (b"CM", b"CM2", b"CM3"):
        return _compressed(file, kind)
    if not re.fullmatch(rb"[FD][MV]", kind):
        raise ValueError("it holds no matrix of numbers")
    shape = [
        struct.unpack("<xi", _exactly(file, 5))[0] for _ in range(2 if kind[1:] == b"M" else 1)
    ]
    return _array(file, _FLOATS[kind[:1]], shape)


def _bytes_left(file: BinaryIO) -> int:
    at = file.tell()
    end = file.seek(0, 2)
    file.seek(at)
    return end - at


def _exactly(file: BinaryIO, count: int) -> bytes:
    if count > _bytes_left(file):
        raise ValueError("it ends too soon")
    return file.read(count)


def _token(file: BinaryIO) -> bytes:
    at = file.tell()
    if not (found := re.match(rb"\s*(\S+)[ \t]", file.read(_LONGEST_TOKEN))):
        raise ValueError("it has no key")
    file.seek(at + found.end())
    return found[1]


def _array(file: BinaryIO, dtype: str, shape: list[int]) -> np.ndarray:
    if min(shape) < 0:
        raise ValueError("a size is negative")
    size = np.dtype(dtype).itemsize * int(np.prod(shape, dtype=object))
    return np.frombuffer(_exactly(file, size), dtype).reshape(shape)


@np.errstate(all="ignore")  # a damaged range gives NaN, which the caller reports
def _compressed(file: BinaryIO, kind: bytes) -> np.ndarray:
    least, span, rows, columns = struct.unpack("<ffii", _exactly(file, 16))
    if kind != b"CM":
        dtype, most = ("<u2", 65535) if kind == b"CM2" else ("u1", 255)
        return least + span / most * _array(file, dtype, [rows, columns])
    percentiles = least + span / 65535 * _array(file, "<u2", [columns, len(_KNOTS)])
    codes = _array(file, "u1", [columns, rows])
    return np.array(
        [np.interp(own, _KNOTS, values) for own, values in zip(codes, percentiles, strict=True)]
    ).T


def _text_matrix(file: BinaryIO) -> np.ndarray:
    line = file.readline().lstrip()
    if not line.startswith(b"["):
        raise ValueError("it holds no matrix of numbers")
    lines = [line[1:]]
    while b"]" not in lines[-1]:
        lines.append(file.readline())
        if not lines[-1]:
            raise ValueError("it ends too soon")
    rows = re.split(rb"[\n;]", b"".join(lines).partition(b"]")[0])
    return np.array([list(map(float, row.split())) for row in rows if row.strip()])
