"""The container of a model file: safetensors, with a JSON description in its header."""

import contextlib
import hashlib
import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from hybrid import hub, limits
from hybrid.data.outputs import Inputs
from hybrid.errors import HybridError
from hybrid.files import unreadable
from hybrid.writing import replacing

FORMAT_VERSION = 3
SHIPPED_CHECKSUM = "shipped"  # in a description as it was read; None for a user's file
_PACKAGE = Path(__file__).parents[1]
# In a wheel the shipped models are inside the package; in a checkout, beside it.
_INSIDE = _PACKAGE / "checkpoints"
SHIPPED = _INSIDE if _INSIDE.is_dir() else _PACKAGE.parent / "checkpoints"
Part = TypeVar("Part")


class Contents(NamedTuple):
    description: dict[str, Any]
    tensors: dict[str, Tensor]

    def section(self, name: str) -> dict[str, Tensor]:
        return {
            key.removeprefix(f"{name}."): value
            for key, value in self.tensors.items()
            if key.startswith(f"{name}.")
        }


def write(contents: Contents, path: Path) -> None:
    text = json.dumps(contents.description, sort_keys=True)
    # One header entry, since safetensors writes several in any order, and files should repeat.
    header = {"hybrid": f"{digest(text, contents.tensors)} {text}"}
    if len(json.dumps(header)) > limits.CHECKPOINT_HEADER_BYTES:
        raise HybridError(
            f"cannot write {path}: its grammar is too large; pass it when recognising instead"
        )
    Inputs().check_named(path)
    with replacing(path) as file:
        file.write(safetensors.torch.save(contents.tensors, header))


def beside(contents: Contents, lender: Path) -> Contents:
    """Without the tensors that another file has too. It must lie in the same folder."""
    theirs = read(lender).tensors
    shared = {
        key: values
        for key, values in contents.tensors.items()
        if key in theirs and values.dtype == theirs[key].dtype and values.equal(theirs[key])
    }
    loan = {"file": lender.name, "keys": sorted(shared), "digest": digest("", shared)}
    own = {key: values for key, values in contents.tensors.items() if key not in shared}
    return Contents(contents.description | {"borrowed": loan}, own)


def _borrowed(path: Path, loan: dict[str, Any]) -> dict[str, Tensor]:
    lender = path.with_name(loan["file"])
    theirs = _read_alone(lender).tensors if lender.is_file() else {}
    found = {key: theirs[key] for key in loan["keys"] if key in theirs}
    if digest("", found) != loan["digest"]:
        raise HybridError(
            f"{path} shares its words with {lender}, which is missing or has changed; put the "
            "file that it was saved beside there"
        )
    return found


def read(name: str | Path) -> Contents:
    """A file, a shipped model by its name, or the one in a repository of the hub."""
    path = locate(name)
    description, tensors = _read_alone(path)
    if loan := description.pop("borrowed", None):
        try:
            tensors = tensors | _borrowed(path, loan)
        except HybridError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise damaged(path, error) from None
    return Contents(description, tensors)


def read_part(name: str | Path, part_from: Callable[[Contents], Part]) -> Part:
    """What `part_from` makes of a file. If it fails on the contents, they are damaged."""
    try:
        return part_from(read(name))
    except (ValueError, KeyError, TypeError, RuntimeError, zlib.error) as error:
        raise damaged(name, error) from None


def _read_alone(path: Path) -> Contents:
    try:
        with path.open("rb") as file:
            header_size = int.from_bytes(file.read(8), "little")
            if header_size > limits.CHECKPOINT_HEADER_BYTES:
                most = limits.CHECKPOINT_HEADER_BYTES >> 20
                raise ValueError(f"its header claims more than {most} MB")
            header = json.loads(file.read(header_size))
        checksum, _, text = header["__metadata__"]["hybrid"].partition(" ")
        description = json.loads(text)
        if description["format"] > FORMAT_VERSION:
            raise HybridError(
                f"{path} has format {description['format']}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade hybrid-hmm"
            )
        is_shipped = path.parent == SHIPPED  # a user's file is not mapped, as it may be overwritten
        load = safetensors.torch.load_file if is_shipped else _loaded_whole
        tensors = load(path)
        if checksum != digest(text, tensors):
            raise ValueError("its checksum is wrong")
        description[SHIPPED_CHECKSUM] = checksum if is_shipped else None
    except HybridError:
        raise
    except OSError as error:
        raise unreadable(path, error) from None
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(path, error) from None
    return Contents(description, tensors)


def _loaded_whole(path: Path) -> dict[str, Tensor]:
    return safetensors.torch.load(path.read_bytes())


def locate(name: str | Path) -> Path:
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.safetensors"))}
    path = Path(name)
    if not path.is_file() and str(name) in shipped:
        return shipped[str(name)]
    if not path.is_file() and hub.is_id(str(name)) and path.suffix != ".safetensors":
        return _in_repository(str(name))
    if not path.is_file():
        raise HybridError(
            f"there is no model file {name}; train one, or name a shipped model: "
            f"{', '.join(shipped)}"
        )
    return path


def _in_repository(name: str) -> Path:
    try:
        files = sorted(hub.snapshot(name).glob("*.safetensors"))
    except HybridError as error:
        raise HybridError(f"there is no model file {name}, and {error}") from None
    ours = [file for file in files if _has_our_header(file)]
    if len(ours) != 1:
        raise HybridError(
            f"{name} holds {len(ours)} hybrid models; name a repository with one, or download the "
            "file and name that. A speech encoder goes to `hybrid train` as --encoder"
        )
    return ours[0]


def _has_our_header(path: Path) -> bool:
    with (
        contextlib.suppress(safetensors.SafetensorError),
        safetensors.safe_open(path, "pt") as file,
    ):
        return "hybrid" in (file.metadata() or {})
    return False


def digest(text: str, tensors: dict[str, Tensor]) -> str:
    running = hashlib.sha256(text.encode())
    for key in sorted(tensors):
        running.update(key.encode())
        if tensors[key].numel():
            running.update(tensors[key].flatten().view(torch.uint8).numpy().data)
    return running.hexdigest()


def copied(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)


def damaged(name: str | Path, error: Exception) -> HybridError:
    return HybridError(
        f"{name} is damaged or is not a hybrid model ({error}); copy it again, or train again"
    )
