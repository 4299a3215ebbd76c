"""Hybrid HMM/MLP speech recognition, and fast exact HMM search, in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hybrid.errors import HybridError
    from hybrid.graph.graph import Graph
    from hybrid.hmm import HMM
    from hybrid.recognition.recognizer import Recognizer
    from hybrid.search import forward, forward_backward, viterbi
    from hybrid.workflows import compare, cross_validate, evaluate, finetune, train

__version__ = "0.1.0"
__all__ = [
    "HMM",
    "Graph",
    "HybridError",
    "Recognizer",
    "compare",
    "cross_validate",
    "evaluate",
    "finetune",
    "forward",
    "forward_backward",
    "train",
    "viterbi",
]

# Names load on first use, so that `hybrid --help` needs no torch and search needs no torchaudio.
_HOMES = {
    "errors": ["HybridError"],
    "graph.graph": ["Graph"],
    "hmm": ["HMM"],
    "recognition.recognizer": ["Recognizer"],
    "search": ["forward", "forward_backward", "viterbi"],
    "workflows": ["compare", "cross_validate", "evaluate", "finetune", "train"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"hybrid.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'hybrid' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
