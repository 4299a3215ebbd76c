"""Raw frames kept between runs, in a folder that the user names."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from hybrid.caching import cached
from hybrid.features.frontend import FrontEnd
from hybrid.progress import log


class FeatureCache:
    """With no folder, it keeps nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._has_warned = False

    def get(self, front_end: FrontEnd, key: str, analyze: Callable[[], Tensor]) -> Tensor:
        """`key` stands for the recording's content."""
        if self._folder is None:
            return analyze()
        recipe = hashlib.sha256(front_end.settings.model_dump_json().encode()).hexdigest()[:16]
        path = self._folder / recipe / key[:2] / f"{key}.arrays"
        arrays = cached(path, lambda: {"raw": analyze().numpy()}, self._warn)
        return torch.from_numpy(arrays["raw"])

    def _warn(self, reason: str) -> None:
        if not self._has_warned:
            log.warning(f"going on without keeping features in the cache {self._folder}: {reason}")
        self._has_warned = True
