"""Raw frames kept between runs, in a folder that the user names."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid import caching
from hybrid.errors import HybridError
from hybrid.features.frontend import FrontEnd
from hybrid.progress import log


class FeatureCache:
    """Files are named by the samples, so that a changed recording never gets its old frames."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._has_warned = False

    def analyze_each(self, front_end: FrontEnd, recordings: Sequence[Tensor]) -> list[Tensor]:
        """As the front end's own."""
        recipe = self.folder / _digest(front_end.recipe.encode())[:16]
        keys = [_digest(samples.numpy(force=True).tobytes()) for samples in recordings]
        paths = [recipe / key[:2] / f"{key}.arrays" for key in keys]
        found = {path: _load(path, front_end.repeats) for path in paths}
        pairs = zip(paths, recordings, strict=True)
        missing = {path: samples for path, samples in pairs if found[path] is None}
        made = front_end.analyze_each(list(missing.values())) if missing else []
        for path, raw in zip(missing, made, strict=True):
            found[path] = raw
            self._save(path, raw, front_end.repeats)
        return [rows for path in paths if (rows := found[path]) is not None]

    def _save(self, path: Path, raw: Tensor, repeats: int) -> None:
        try:
            caching.save(path, {"rows": raw[::repeats].numpy(), "frames": np.array([len(raw)])})
        except HybridError as error:
            if not self._has_warned:
                log.warning(f"going on without keeping features in the cache: {error}")
            self._has_warned = True


def _load(path: Path, repeats: int) -> Tensor | None:
    if (arrays := caching.load(path)) is None:
        return None
    return torch.from_numpy(arrays["rows"].repeat(repeats, 0)[: arrays["frames"][0]])


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
