"""Everything that training learns and a checkpoint holds."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions import EMISSIONS, Emission, Neural
from hybrid.emissions.networks import NetworkFactory
from hybrid.features.frontend import FrontEnd
from hybrid.graph import grammar as grammars
from hybrid.graph.compiler import Compiled, Compiler
from hybrid.graph.grammar import Grammar
from hybrid.graph.lexicon import Lexicon
from hybrid.graph.units import Units
from hybrid.settings import Settings

CACHED_TRANSCRIPTS = 2048


@dataclass(eq=False)
class Model:
    """Use `changed` to give it other units or another lexicon: graphs are cached on it."""

    settings: Settings  # with nothing left automatic that the model depends on
    front_end: FrontEnd
    units: Units
    lexicon: Lexicon
    vocabulary: list[str]
    grammar: Grammar | str  # or "word" or "loop", over the vocabulary
    log_transitions: np.ndarray  # by the units' move numbers
    emission: Emission
    tables: dict[str, Tensor] = field(default_factory=dict)  # by state: "timing", "prototypes"
    history: list[dict[str, Any]] = field(default_factory=list)

    def changed(self, **parts: Any) -> "Model":
        return dataclasses.replace(self, **parts)

    @property
    def device(self) -> torch.device:
        return self.front_end.centre.device

    def to(self, device: torch.device) -> "Model":
        self.front_end.to(device)
        self.emission.to(device)
        return self

    @functools.cached_property
    def compiler(self) -> Compiler:
        return Compiler(self.units, self.lexicon)

    @functools.cached_property
    def transcript_graph(self) -> Callable[[tuple[str, ...]], Compiled]:
        compiler = self.compiler
        return functools.lru_cache(CACHED_TRANSCRIPTS)(
            lambda words: compiler.compile(grammars.transcript(words))
        )

    def sentences(self) -> Grammar:
        if isinstance(self.grammar, str):
            return (grammars.one_word if self.grammar == "word" else grammars.word_loop)(
                self.vocabulary
            )
        return self.grammar

    def spelling(self, word: str) -> str:
        return self.lexicon.spellings.get(word, word)


def new_emission(
    settings: Settings, size: int, units: Units, network: NetworkFactory | None = None
) -> Emission:
    if settings.emission == "mlp":
        return Neural(settings, size, units, network).eval()
    return EMISSIONS[settings.emission](settings, size, units)
