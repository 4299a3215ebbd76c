"""Everything that training learns and a checkpoint holds."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions import Emission, OwnCode, new_emission
from hybrid.features.cache import FeatureCache
from hybrid.features.frontend import FrontEnd
from hybrid.graph.compiled import Compiled
from hybrid.graph.compiler import Compiler
from hybrid.graph.successors import Successors
from hybrid.graph.units import Units
from hybrid.language import grammar as grammars
from hybrid.language.grammar import Grammar
from hybrid.language.guessing import Pronunciation
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.rescorer import Rescorer
from hybrid.language.variants import Variants, still_true
from hybrid.settings import Settings

CACHED_STATES = 1_500_000  # of transcripts' graphs, which is about 200 MB
BY_STATE = "timing", "prototypes"  # the tables with a row for each state
Sentences = Grammar | Ngrams | str  # or "word" or "loop", over the vocabulary


@dataclass(eq=False)
class Model:
    """Use `changed` to give it other units or another lexicon: what follows from them is cached.

    `tables` may hold "timing" and "prototypes", by state; "successors"; "calibration";
    "speech", a detector; "hertz", how high the training's sound reached; an aligner's "lag"; and
    an `HMM`'s "origin".
    """

    settings: Settings  # with nothing left automatic that the model depends on
    front_end: FrontEnd
    units: Units
    lexicon: Lexicon
    vocabulary: list[str]
    grammar: Sentences
    log_transitions: np.ndarray  # by the units' move numbers
    emission: Emission
    tables: dict[str, Tensor] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    code: OwnCode = field(default_factory=OwnCode)
    aligner: "Model | None" = None  # scores every frame, where the emission skips some
    notes: dict[str, str] = field(default_factory=dict)  # notices that must travel with it
    variants: Variants = field(default_factory=dict)
    rescorer: Rescorer | None = None  # of the n-gram model; it stays on the CPU, as its search does
    cache: FeatureCache | None = None  # for recognition; it is not saved
    shipped_words: tuple[object, ...] = ()  # the lexicon and grammar, as the package ships them

    def changed(self, **parts: Any) -> "Model":
        other = dataclasses.replace(self, **parts)
        if other.units is self.units and other.lexicon is self.lexicon:
            names = {"compiler", "cached_transcript_graph"} & vars(self).keys()
            vars(other).update({name: vars(self)[name] for name in names})
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in dataclasses.fields(self)}

    @property
    def device(self) -> torch.device:
        return self.front_end.centre.device

    def to(self, device: torch.device) -> "Model":
        self.front_end.to(device)
        self.emission.to(device)
        if self.aligner:
            self.aligner.to(device)
        return self

    @functools.cached_property
    def compiler(self) -> Compiler:
        return Compiler(self.units, self.lexicon)

    @functools.cached_property
    def successors(self) -> Successors:
        return Successors(self.units, self.tables["successors"].numpy())

    @functools.cached_property
    def variants_in_use(self) -> Variants:
        """They refine an n-gram model. Other grammars make all that they allow equally likely."""
        return still_true(self.variants, self.lexicon) if isinstance(self.grammar, Ngrams) else {}

    @property
    def has_only_shipped_words(self) -> bool:
        """Whether what follows from its words is public, and so may be cached."""
        shipped = set(map(id, self.shipped_words))
        return {id(self.lexicon), id(self.grammar)} == shipped

    @property
    def rescorer_in_use(self) -> Rescorer | None:
        is_wanted = isinstance(self.grammar, Ngrams) and self.settings.decoding.rescorer_share > 0
        return self.rescorer if is_wanted else None

    def widened_emission(self, sources: Tensor) -> Emission:
        """For units that have grown. Column e continues column sources[e], or is new at -1."""
        with torch.random.fork_rng([]):
            torch.manual_seed(self.settings.seed)
            emission = new_emission(self.settings, self.front_end.size, self.units, self.code)
        emission.to(self.device).inherit(self.emission, sources.to(self.device))
        return emission

    def transcript_graph(self, words: tuple[str, ...]) -> Compiled:
        return self.compiler.compile(grammars.transcript(words))

    @functools.cached_property
    def cached_transcript_graph(self) -> Callable[[tuple[str, ...]], Compiled]:
        """For passes over a corpus. A full cache keeps what it has, so every pass finds that."""
        compiler, kept, states = self.compiler, dict[tuple[str, ...], Compiled](), 0

        def graph_of(words: tuple[str, ...]) -> Compiled:
            nonlocal states
            compiled = kept.get(words) or compiler.compile(grammars.transcript(words))
            if words not in kept and states < CACHED_STATES:
                kept[words], states = compiled, states + compiled.graph.num_states
            return compiled

        return graph_of

    def pronounced(self, words: list[str]) -> list[tuple[str, Pronunciation]]:
        """The words' usable entries. A grammar's words all have entries, if they can be said."""
        entries, is_usable = self.lexicon.entries, set(self.units.names).issuperset
        return [
            (word, units) for word in words for units in entries.get(word, ()) if is_usable(units)
        ]

    def words(self) -> list[str]:
        """Those that the grammar can give."""
        if isinstance(self.grammar, Ngrams):
            return list(dict(self.pronounced(self.grammar.spoken_words)))
        return self.vocabulary if isinstance(self.grammar, str) else self.grammar.words

    def sentences(self) -> Grammar:
        if isinstance(self.grammar, Ngrams):
            return grammars.from_ngrams(self.grammar, self.words())
        if isinstance(self.grammar, str):
            build = grammars.one_word if self.grammar == "word" else grammars.word_loop
            return build(self.vocabulary)
        return self.grammar

    def spelling(self, word: str) -> str:
        """Words that came without a spelling are in capitals if all the training's were."""
        return self.lexicon.spellings.get(word, word.upper() if self._in_capitals else word)

    @functools.cached_property
    def _in_capitals(self) -> bool:
        written = "".join(map(self.lexicon.spelling, self.vocabulary))
        return isinstance(self.grammar, Ngrams) and written.isupper()
