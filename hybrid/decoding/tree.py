"""Decoding a large vocabulary: the tree search finds the words, and exact search their times."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hybrid import derived
from hybrid.caching import Arrays
from hybrid.decoding.paths import Alternatives, Path, PathDecoder, Settled, path_through
from hybrid.decoding.rescoring import NO_CONTEXT, Context, Rescoring
from hybrid.decoding.task import Task
from hybrid.errors import HybridError
from hybrid.graph.prefix_tree import PrefixTree, build_tree
from hybrid.jit import map_on_threads
from hybrid.language import grammar as grammars
from hybrid.language.ngrams import UNKNOWN, Ngrams, unigrams
from hybrid.language.variants import weight_of
from hybrid.search.tree.lattice import START, Horizon, Lattice
from hybrid.search.tree.search import Progress, TreeSearch
from hybrid.search.tree.tokens import SearchOptions
from hybrid.tensors import unstack

MOST_EXACT_STATES = 40_000
COPIES_ACROSS_WORDS = 6  # how much larger a loop is where its contexts cross words
USUAL_NGRAM_WEIGHT = 4.0  # in units of 1 / the emission's search scale
# These are nats of the language model.
BEAM, LATTICE_BEAM, RESCORING_BEAM = 12.0, 7.0, 5.0
# A rare word pays most of its cost before it is heard, and needs more room than the usual beam.
WIDENING = 1.25
NO_BEAM = 1e6  # from here on a beam prunes nothing, so the lattice is kept whole too


def uses_tree(task: Task) -> bool:
    """Only the tree search leaves the lattice that a rescorer and proposals work on."""
    return task.rescorer_in_use is not None or task.takes_proposals or needs_tree(task)


def needs_tree(task: Task) -> bool:
    """Whether the grammar's graph would be too large to search whole, or the user asks for it."""
    settings, grammar = task.settings, task.grammar
    if settings.decoding.search != "auto":
        return settings.decoding.search == "tree"
    if settings.timing.durations != "none" or not (
        isinstance(grammar, Ngrams) or grammar == "loop"
    ):
        return False
    if isinstance(grammar, Ngrams) and len(grammar.vocabulary) > MOST_EXACT_STATES:
        return True
    words = task.words()
    if isinstance(grammar, Ngrams) and not grammars.is_spelt_out(grammar, words):
        return True
    units = sum(len(spoken) for word in words for spoken in task.compiler.pronunciations(word))
    copies = COPIES_ACROSS_WORDS if any(task.units.looks_across) else 1
    return units * max(task.units.sizes) * copies > MOST_EXACT_STATES


class TreeDecoder(PathDecoder):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        if isinstance(task.grammar, Ngrams):
            self.ngrams = task.grammar
        else:
            self.ngrams = unigrams(task.vocabulary, -math.log(len(task.vocabulary)))
        self.tree_search = TreeSearch(self._tree(), self.ngrams)
        rescorer = task.rescorer_in_use
        share = task.settings.decoding.rescorer_share
        self.rescoring = Rescoring(rescorer, self.ngrams, share) if rescorer else None

    def _tree(self) -> PrefixTree:
        task = self.task
        vocabulary = self.ngrams.vocabulary
        if len(vocabulary) < derived.LARGE_VOCABULARY or not task.shipped_checksum:
            return PrefixTree(**self._build_tree())
        inputs = task.shipped_checksum, dataclasses.asdict(task.units), task.log_transitions
        return PrefixTree(
            **derived.remembered(self._build_tree, (*inputs, self.nat, task.variants))
        )

    def _build_tree(self) -> Arrays:
        task = self.task
        index = self.ngrams.index
        spoken = task.pronounced(self.ngrams.spoken_words)
        if not spoken:
            raise HybridError("the model can pronounce no word of its grammar; pass --lexicon")
        words = [index[word] for word, _ in spoken]
        pronunciations = [units for _, units in spoken]
        weights = [weight_of(task.variants_in_use, *entry) for entry in spoken]
        moves = task.log_transitions
        tree = build_tree(task.units, moves, words, pronunciations, self.ngrams, self.nat, weights)
        return tree._asdict()

    def weighted(self, language_weight: float, word_penalty: float) -> "TreeDecoder":
        """Another decoder on the same tree."""
        other = copy.copy(self)
        other.task = self.task.weighted(language_weight, word_penalty)
        other.language_weight = language_weight
        other.word_penalty = word_penalty
        return other

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        tables = unstack(scores.cpu(), rows)
        lattices = self._lattices(tables, LATTICE_BEAM)
        alternatives = iter(self.rescored([list(one.alternatives()) for one in lattices if one]))
        return [
            self.path_of(table, next(alternatives)) if lattice else None
            for table, lattice in zip(tables, lattices, strict=True)
        ]

    def best_words(self, scores: Tensor) -> list[str]:
        if self.rescoring:
            return super().best_words(scores)
        lattice = self.tree_search.search(scores.numpy(force=True), self.options(0.0))
        return self.spelt(lattice.best) if lattice else []

    def rescored(
        self, searches: list[Alternatives], context: Context = NO_CONTEXT
    ) -> list[Alternatives]:
        if self.rescoring is None:
            return searches
        beam = RESCORING_BEAM * self.nat
        return self.rescoring.rescored(searches, self.language_weight, beam, context)

    def _lattices(self, tables: Sequence[Tensor], lattice_beam: float) -> list[Lattice | None]:
        options = self.options(lattice_beam)
        return map_on_threads(lambda table: self.tree_search.search(table.numpy(), options), tables)

    def nbest(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        lattice = self.tree_search.search(scores.numpy(force=True), self.options(math.inf))
        if lattice is None:
            return []
        found = (
            self.rescored([list(lattice.alternatives())])[0]
            if self.rescoring
            else lattice.sentences()
        )
        return [(self.spelt(words), score) for words, score in itertools.islice(found, count)]

    def spelt(self, sentence: Sequence[int]) -> list[str]:
        return [self.ngrams.vocabulary[word] for word in sentence]

    @property
    def nat(self) -> float:
        """What one nat of the language model costs, or would cost at a sensible weight."""
        usual = USUAL_NGRAM_WEIGHT / self.task.search_scale
        return max(self.language_weight, 0.7 * usual)

    def options(self, lattice_beam: float) -> SearchOptions:
        decoding = self.task.settings.decoding
        beam = decoding.beam or BEAM * self.nat + max(self.word_penalty, 0)
        is_exact = beam >= NO_BEAM
        return SearchOptions(
            float(self.language_weight),
            float(self.word_penalty),
            float(beam),
            10**9 if is_exact else decoding.tokens,
            float(min(lattice_beam * self.nat, beam)),
            is_exact,
            1.0 if decoding.beam else WIDENING,
        )

    def online(self) -> "_Online":
        return _Online(self)

    def path_of(
        self, scores: Tensor, alternatives: Alternatives, may_stop: bool = False
    ) -> Path | None:
        """Through the best sentence; with `may_stop`, through as much of it as the rows hold."""
        path = path_through(self.task, self.spelt(alternatives[0][0]), scores.float(), may_stop)
        return path and path._replace(
            margins=self._margins(alternatives), alternatives=alternatives
        )

    def _margins(self, alternatives: Alternatives) -> np.ndarray:
        best, best_score = alternatives[0]
        odds = np.full(len(best), math.exp(-LATTICE_BEAM))
        for alternative, score in alternatives:
            edits = Levenshtein.editops(best, alternative)
            doubted = [edit.src_pos for edit in edits if edit.tag != "insert"]
            odds[doubted] += math.exp((score - best_score) / self.nat)
        return -np.log(odds)


class _Online:
    """The tokens go on from row to row, and only the lattice after the settled words is read."""

    def __init__(self, decoder: TreeDecoder) -> None:
        self.decoder = decoder
        self.progress = Progress(decoder.tree_search, decoder.options(LATTICE_BEAM))
        self.context = NO_CONTEXT

    def advance(self, scores: Tensor) -> None:
        self.scores = scores.cpu()
        self.progress.advance(self.scores.numpy())

    def guess(self, settled: Settled) -> list[tuple[str, int]]:
        vocabulary = self.decoder.ngrams.vocabulary
        fresh = self.progress.best_words(self._horizon(settled))
        return [(vocabulary[word], row) for word, row in fresh]

    def path(self, settled: Settled, is_last: bool) -> Path | None:
        decoder = self.decoder
        horizon = self._horizon(settled)
        stop = len(self.scores)
        if not is_last and self.progress.best_column() >= decoder.task.units.silence_columns:
            _, row = self.progress.best_words(horizon)[-1]
            stop = row + 1  # after that comes a word that is not known yet
        lattice = self.progress.ended(horizon) if is_last else self.progress.so_far(horizon)
        if lattice is None or stop <= settled.rows:
            return None
        if decoder.rescoring:
            said = tuple(decoder.ngrams.index.get(word, UNKNOWN) for word in settled.words)
            self.context = decoder.rescoring.extended(self.context, said)
        (rescored,) = decoder.rescored([list(lattice.alternatives())], self.context)
        path = decoder.path_of(self.scores[settled.rows : stop], rescored, not is_last)
        while path is None and len(rescored[0][0]) > 1:  # the first overlaps a settled word
            rescored = [(words[1:], score) for words, score in rescored]
            path = decoder.path_of(self.scores[settled.rows : stop], rescored, not is_last)
        return path and path._replace(first_row=settled.rows)

    def _horizon(self, settled: Settled) -> Horizon:
        if not settled.words:
            return START
        return Horizon(settled.rows, self.decoder.ngrams.index.get(settled.words[-1], UNKNOWN))
