"""Folders from the Hugging Face hub, with its own cache, token and offline mode."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hybrid.errors import HybridError

_ID = re.compile(r"[\w-][\w.-]*/[\w.-]+(@\S+)?")
_COMMIT = re.compile(r"[0-9a-f]{40}")
# Weights in any other form are pickles, and Python files are code; neither is fetched.
_SAFE_FILES = ["config.json", "vocab.json", "*.safetensors", "*.safetensors.index.json"]


def is_id(name: str) -> bool:
    """Whether it reads as owner/name, perhaps with @revision, and not as a path."""
    return bool(_ID.fullmatch(name)) and not Path(name.partition("/")[0]).exists()


def snapshot(name: str, revision: str = "", needed: Sequence[str] = ()) -> Path:
    """The repository's folder in the cache, which is named after its commit.

    Besides its weights, it has the `needed` files if the repository has them.
    """
    from huggingface_hub import snapshot_download

    repository, _, named = name.partition("@")
    wanted = revision or named or None
    # A commit never changes, so one that is in the cache needs no network.
    for is_local in (True, False) if _COMMIT.fullmatch(revision) else (False,):
        try:
            folder = Path(
                snapshot_download(
                    repository,
                    revision=wanted,
                    allow_patterns=[*_SAFE_FILES, *needed],
                    local_files_only=is_local,
                    tqdm_class=_bar(),
                )
            )
            has_all = all(any(folder.glob(pattern)) for pattern in ["*.safetensors", *needed])
            if has_all or not is_local:
                return folder
        except Exception as error:  # its own errors, and those of its HTTP client
            reason = str(error).strip().partition("\n")[0][:200]
    raise HybridError(
        f"cannot get {name} from the Hugging Face hub ({reason}); check the id, the network and "
        f"your token. For a machine that is offline, first run: hf download {repository}"
        + f" --revision {wanted}"
        * bool(wanted)
    )


def _bar() -> Any:
    """The hub would count the files on every run, though it has them all."""
    from tqdm.auto import tqdm

    class Patient(tqdm):
        def __init__(self, *arguments: Any, **options: Any) -> None:
            options.pop("name", None)
            shy = {"delay": 2, "leave": False, "disable": options.get("disable") or None}
            super().__init__(*arguments, **options | shy)

    return Patient
