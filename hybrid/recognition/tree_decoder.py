"""Decoding a large vocabulary: the tree search finds the words, and exact search their times."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hybrid import derived
from hybrid.caching import Arrays
from hybrid.errors import HybridError
from hybrid.graph.prefix_tree import PrefixTree, build_tree
from hybrid.jit import map_on_threads
from hybrid.language import grammar as grammars
from hybrid.language.ngrams import Ngrams, unigrams
from hybrid.language.variants import weight_of
from hybrid.models.model import Model
from hybrid.recognition.decoder import Decoder, Path, Rivals
from hybrid.recognition.exact_decoder import ExactDecoder
from hybrid.recognition.rescoring import Rescoring
from hybrid.search import viterbi
from hybrid.search.tree.lattice import Lattice
from hybrid.search.tree.search import TreeSearch
from hybrid.search.tree.tokens import Knobs
from hybrid.tensors import unstack

MOST_EXACT_STATES = 40_000
COPIES_ACROSS_WORDS = 6  # how much larger a loop is where its contexts cross words
USUAL_NGRAM_WEIGHT = 4.0  # in units of 1 / the emission's search scale
# These are nats of the language model.
BEAM, LATTICE_BEAM, RESCORING_BEAM = 12.0, 7.0, 5.0
# A rare word pays most of its cost before it is heard, and needs more room than the usual beam.
WIDENING = 1.25
NO_BEAM = 1e6  # from here on a beam prunes nothing, so the lattice is kept whole too


def decoder_for(model: Model) -> Decoder:
    return TreeDecoder(model) if uses_tree(model) else ExactDecoder(model)


def uses_tree(model: Model) -> bool:
    """Only the tree search leaves the lattice that a rescorer works on."""
    return model.rescorer_in_use is not None or needs_tree(model)


def needs_tree(model: Model) -> bool:
    """Whether the grammar's graph would be too large to search whole, or the user asks for it."""
    settings, grammar = model.settings, model.grammar
    if settings.decoding.search != "auto":
        return settings.decoding.search == "tree"
    if settings.timing.durations != "none" or not (
        isinstance(grammar, Ngrams) or grammar == "loop"
    ):
        return False
    if isinstance(grammar, Ngrams) and len(grammar.vocabulary) > MOST_EXACT_STATES:
        return True
    words = model.words()
    if isinstance(grammar, Ngrams) and not grammars.is_spelt_out(grammar, words):
        return True
    units = sum(len(spoken) for word in words for spoken in model.compiler.pronunciations(word))
    copies = COPIES_ACROSS_WORDS if any(model.units.looks_across) else 1
    return units * max(model.units.sizes) * copies > MOST_EXACT_STATES


class TreeDecoder(Decoder):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if isinstance(model.grammar, Ngrams):
            self.ngrams = model.grammar
        else:
            self.ngrams = unigrams(model.vocabulary, -math.log(len(model.vocabulary)))
        self._search = TreeSearch(self._tree(), self.ngrams)
        rescorer, share = model.rescorer_in_use, model.settings.decoding.rescorer_share
        self._rescoring = Rescoring(rescorer, self.ngrams, share) if rescorer else None

    def _tree(self) -> PrefixTree:
        model, vocabulary = self.model, self.ngrams.vocabulary
        if len(vocabulary) < derived.LARGE_VOCABULARY or not model.has_only_shipped_words:
            return PrefixTree(**self._build_tree())
        inputs = (
            dataclasses.asdict(model.units),
            model.log_transitions,
            vocabulary,
            [model.lexicon.entries.get(word) for word in vocabulary],
            self.ngrams.log_probabilities[: 1 + len(vocabulary)],
            self._nat,
            model.variants_in_use,
        )
        return PrefixTree(**derived.remembered(self._build_tree, inputs))

    def _build_tree(self) -> Arrays:
        model, index = self.model, self.ngrams.index
        spoken = model.pronounced(self.ngrams.spoken_words)
        if not spoken:
            raise HybridError("the model can pronounce no word of its grammar; pass --lexicon")
        words, pronunciations = [index[word] for word, _ in spoken], [units for _, units in spoken]
        weights = [weight_of(model.variants_in_use, *entry) for entry in spoken]
        moves = model.log_transitions
        tree = build_tree(
            model.units, moves, words, pronunciations, self.ngrams, self._nat, weights
        )
        return tree._asdict()

    def weighted(self, language_weight: float, word_penalty: float) -> "TreeDecoder":
        """Another decoder on the same tree."""
        other = copy.copy(self)
        other.language_weight, other.word_penalty = language_weight, word_penalty
        return other

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        tables = unstack(scores.cpu(), rows)
        lattices = self._lattices(tables, LATTICE_BEAM)
        rivals = iter(self._rescored([list(one.rivals()) for one in lattices if one]))
        return [
            self._path(table, next(rivals)) if lattice else None
            for table, lattice in zip(tables, lattices, strict=True)
        ]

    def _rescored(self, searches: list[Rivals]) -> list[Rivals]:
        if self._rescoring is None:
            return searches
        return self._rescoring.rescored(searches, self.language_weight, RESCORING_BEAM * self._nat)

    def _lattices(self, tables: Sequence[Tensor], lattice_beam: float) -> list[Lattice | None]:
        knobs = self._knobs(lattice_beam)
        return map_on_threads(lambda table: self._search.search(table.numpy(), knobs), tables)

    def alternatives(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        lattice = self._search.search(scores.numpy(force=True), self._knobs(math.inf))
        if lattice is None:
            return []
        found = (
            self._rescored([list(lattice.rivals())])[0] if self._rescoring else lattice.sentences()
        )
        return [(self.spelt(words), score) for words, score in itertools.islice(found, count)]

    def spelt(self, sentence: Sequence[int]) -> list[str]:
        return [self.ngrams.vocabulary[word] for word in sentence]

    @property
    def _nat(self) -> float:
        """What one nat of the language model costs, or would cost at a sensible weight."""
        usual = USUAL_NGRAM_WEIGHT / self.model.emission.search_scale
        return max(self.language_weight, 0.7 * usual)

    def _knobs(self, lattice_beam: float) -> Knobs:
        decoding = self.model.settings.decoding
        beam = decoding.beam or BEAM * self._nat + max(self.word_penalty, 0)
        is_exact = beam >= NO_BEAM
        return Knobs(
            float(self.language_weight),
            float(self.word_penalty),
            float(beam),
            10**9 if is_exact else decoding.tokens,
            float(min(lattice_beam * self._nat, beam)),
            is_exact,
            1.0 if decoding.beam else WIDENING,
        )

    def _path(self, scores: Tensor, rivals: Rivals) -> Path:
        compiled = self.model.transcript_graph(tuple(self.spelt(rivals[0][0])))
        graph = compiled.weighted(self.model.log_transitions)
        states = viterbi(scores[None].to(torch.float32), graph).states[0].numpy()
        return Path(compiled, states, self._margins(rivals), rivals)

    def _margins(self, rivals: Rivals) -> np.ndarray:
        best, best_score = rivals[0]
        odds = np.full(len(best), math.exp(-LATTICE_BEAM))
        for rival, score in rivals:
            edits = Levenshtein.editops(best, rival)
            doubted = [edit.src_pos for edit in edits if edit.tag != "insert"]
            odds[doubted] += math.exp((score - best_score) / self._nat)
        return -np.log(odds)
