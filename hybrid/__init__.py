"""Hybrid HMM/MLP speech recognition, and fast exact HMM search, in PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from hybrid.version import __version__ as __version__

if TYPE_CHECKING:
    from hybrid.data.corpora.detection import read_corpus
    from hybrid.data.public import find_corpus
    from hybrid.data.utterance import Utterance
    from hybrid.decoding.decoder import Decoder
    from hybrid.emissions.base import Emission
    from hybrid.emissions.networks.encoder import Encoder
    from hybrid.errors import HybridError
    from hybrid.graph.graph import Graph
    from hybrid.hmm import HMM
    from hybrid.language.text import words_of
    from hybrid.recognition.recognizer import Recognizer
    from hybrid.search import forward, forward_backward, viterbi
    from hybrid.workflows.comparing import compare
    from hybrid.workflows.evaluating import cross_validate, evaluate
    from hybrid.workflows.language import language_model, train_rescorer, train_writer
    from hybrid.workflows.training import finetune, retrain, train, tune

__all__ = [
    "HMM",
    "Decoder",
    "Emission",
    "Encoder",
    "Graph",
    "HybridError",
    "Recognizer",
    "Utterance",
    "compare",
    "cross_validate",
    "evaluate",
    "find_corpus",
    "finetune",
    "forward",
    "forward_backward",
    "language_model",
    "read_corpus",
    "retrain",
    "train",
    "train_rescorer",
    "train_writer",
    "tune",
    "viterbi",
    "words_of",
]

# Names load on first use, so that `hybrid --help` needs no torch and search needs no torchaudio.
_HOMES = {
    "data.corpora.detection": ["read_corpus"],
    "data.public": ["find_corpus"],
    "data.utterance": ["Utterance"],
    "decoding.decoder": ["Decoder"],
    "emissions.base": ["Emission"],
    "emissions.networks.encoder": ["Encoder"],
    "errors": ["HybridError"],
    "graph.graph": ["Graph"],
    "hmm": ["HMM"],
    "language.text": ["words_of"],
    "recognition.recognizer": ["Recognizer"],
    "search": ["forward", "forward_backward", "viterbi"],
    "workflows.comparing": ["compare"],
    "workflows.evaluating": ["cross_validate", "evaluate"],
    "workflows.language": ["language_model", "train_rescorer", "train_writer"],
    "workflows.training": ["finetune", "retrain", "train", "tune"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"hybrid.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'hybrid' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
