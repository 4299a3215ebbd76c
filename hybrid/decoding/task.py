"""All that a search needs to know besides the scores."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from hybrid.errors import refuse
from hybrid.graph.compiled import Compiled
from hybrid.graph.compiler import Compiler
from hybrid.graph.ctc import BREAK_UNIT, CtcUnits
from hybrid.graph.successors import Successors
from hybrid.graph.units import Units
from hybrid.language import grammar as grammars
from hybrid.language.g2p import Pronunciation
from hybrid.language.grammar import Grammar
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.rescorer import Rescorer
from hybrid.language.spelling import is_spelt
from hybrid.language.variants import Variants, still_true
from hybrid.settings import Settings, flatten

CACHED_STATES = 1_500_000  # of transcripts' graphs, which is about 200 MB
Sentences = Grammar | Ngrams | str  # or "word" or "loop", over the vocabulary; or BEST_PATH
BEST_PATH = "none: the best path"
CTC_SCALE = 6.0  # its rows are spikes, each about as sure as a whole phone of a hybrid's


class Shipped(NamedTuple):
    """A model's words as the package ships them, and the checksum of its file."""

    lexicon: Lexicon
    grammar: Sentences
    checksum: str


@dataclass(eq=False, kw_only=True)
class Task:
    """Use `changed` to give it other units or another lexicon: what follows from them is cached.

    `tables` may hold "timing", by state; "successors"; and "calibration". The properties that
    describe the scores are for log posteriors, unless a subclass knows better.
    """

    settings: Settings  # with nothing left automatic that it depends on
    units: Units
    lexicon: Lexicon
    vocabulary: list[str]
    grammar: Sentences
    log_transitions: np.ndarray  # by the units' move numbers
    tables: dict[str, Tensor] = field(default_factory=dict)
    variants: Variants = field(default_factory=dict)
    rescorer: Rescorer | None = None  # of the n-gram model; it stays on the CPU, as its search does
    shipped: Shipped | None = None

    def changed(self, **parts: Any) -> Self:
        other = dataclasses.replace(self, **parts)
        if other.units is self.units and other.lexicon is self.lexicon:
            names = {"compiler", "cached_transcript_graph"} & vars(self).keys()
            vars(other).update({name: vars(self)[name] for name in names})
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name) for part in dataclasses.fields(self)}

    @property
    def stride(self) -> int:
        """The frames, of about 10 ms, in a row of scores."""
        return self.settings.network.stride

    @property
    def evidence_scale(self) -> float:
        """Multiplies scores before they are read as evidence."""
        return 1.0

    @property
    def search_scale(self) -> float:
        """What one nat of score weighs against a grammar. Rows further apart overlap less."""
        return CTC_SCALE if isinstance(self.units, CtcUnits) else self.evidence_scale * self.stride

    @property
    def vouching_groups(self) -> np.ndarray:
        """[E] columns with the same number count together towards a confidence."""
        return self.units.unit_of_column

    @property
    def knows_other_sounds(self) -> bool:
        """Whether noise scores as silence does."""
        return False

    @property
    def has_templates(self) -> bool:
        """Whether the scores are distances from recordings, and no likelihoods."""
        return False

    @property
    def mistakes_steady_noise(self) -> bool:
        """Whether a hum may fit some column for as long as it lasts."""
        return False

    @property
    def column_count(self) -> int:
        return len(self.units.state_of_column)

    @property
    def is_closed(self) -> bool:
        """Whether a result must be one of the grammar's sentences, so that no word can go alone."""
        return self.grammar == "word" or isinstance(self.grammar, Grammar)

    def closed(self, scores: Tensor) -> Tensor:
        """A sentence's scores [T, E]. CTC's get one more row, for a last break that they lack."""
        if not (isinstance(self.units, CtcUnits) and self.units.has_break):
            return scores
        return torch.cat([scores, self._closing_row.to(scores)])

    @functools.cached_property
    def _closing_row(self) -> Tensor:
        return torch.where(torch.arange(self.column_count) <= BREAK_UNIT, 0.0, -torch.inf)[None]

    def weighted(self, language_weight: float, word_penalty: float) -> Self:
        weights = {"language_weight": language_weight, "word_penalty": word_penalty}
        return self.changed(settings=self.settings.updated({"decoding": weights}))

    def flat_settings(self, *sections: str) -> dict[str, Any]:
        """With dotted keys; all of them, or those that begin so."""
        flat = flatten(self.settings.model_dump(mode="json"))
        return {key: value for key, value in flat.items() if key.startswith(sections or "")}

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
    def shipped_checksum(self) -> str | None:
        """While it has no words of a user's, what follows from them is public and may be cached."""
        own = self.shipped
        is_public = own and own.lexicon is self.lexicon and own.grammar is self.grammar
        return own.checksum if own and is_public else None

    @property
    def rescorer_in_use(self) -> Rescorer | None:
        is_wanted = isinstance(self.grammar, Ngrams) and self.settings.decoding.rescorer_share > 0
        return self.rescorer if is_wanted else None

    @property
    def takes_proposals(self) -> bool:
        has_words = isinstance(self.grammar, Ngrams) and not is_spelt(self.grammar)
        return self.settings.decoding.proposals and has_words

    def transcript_graph(self, words: tuple[str, ...]) -> Compiled:
        return self.compiler.compile(grammars.transcript(words))

    @functools.cached_property
    def cached_transcript_graph(self) -> Callable[[tuple[str, ...]], Compiled]:
        """For passes over a corpus. A full cache keeps what it has, so every pass finds that."""
        compiler = self.compiler
        kept: dict[tuple[str, ...], Compiled] = {}
        states = 0

        def graph_of(words: tuple[str, ...]) -> Compiled:
            nonlocal states
            compiled = kept.get(words) or compiler.compile(grammars.transcript(words))
            if words not in kept and states < CACHED_STATES:
                kept[words] = compiled
                states += compiled.graph.num_states
            return compiled

        return graph_of

    def pronounced(self, words: list[str]) -> list[tuple[str, Pronunciation]]:
        """The words' usable entries. A grammar's words all have entries, if they can be said."""
        entries, usable = self.lexicon.entries, self.units.usable
        return [(word, units) for word in words for units in usable(word, entries.get(word, ()))]

    def words(self) -> list[str]:
        """Those that the grammar can give."""
        if is_spelt(self.grammar):
            return self.vocabulary
        if isinstance(self.grammar, Ngrams):
            return list(dict(self.pronounced(self.grammar.spoken_words)))
        return self.vocabulary if isinstance(self.grammar, str) else self.grammar.words

    def sentences(self) -> Grammar:
        if is_spelt(self.grammar):
            return grammars.word_loop(self.vocabulary)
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
        if isinstance(self.units, CtcUnits):
            return self.units.in_capitals
        written = "".join(map(self.lexicon.spelling, self.vocabulary))
        return isinstance(self.grammar, Ngrams) and written.isupper()


def check_decoding(
    settings: Settings, grammar: Sentences, has_templates: bool, rescores: bool = False
) -> None:
    """Refuse the settings that this kind of model cannot follow."""
    timing = settings.timing
    isolated = grammar == "word"
    conflicts = {
        "decoding.score=forward compares single words; use --grammar word":
            settings.decoding.score == "forward" and not isolated,
        "timing.constraint needs whole-word models and one word a recording; turn it off":
            timing.constraint and not (isolated and settings.units.kind == "words"),
        "templates have no timing model; turn the timing settings off":
            has_templates and (timing.constraint or timing.durations != "none"),
        "decoding.search=tree needs an n-gram model or --grammar loop; set it to auto":
            settings.decoding.search == "tree" and (isolated or isinstance(grammar, Grammar)),
        "decoding.proposals needs a model on Whisper, and the tree search; turn it off":
            settings.decoding.proposals
            and (not settings.encoder.name or settings.decoding.search == "exact"),
        "a rescorer needs the tree search and no durations; set decoding.rescorer_share=0":
            rescores and (settings.decoding.search == "exact" or timing.durations != "none"),
    }  # fmt: skip
    refuse("settings conflict", [message for message, holds in conflicts.items() if holds])
