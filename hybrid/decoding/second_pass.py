"""Hot words and out-of-vocabulary (OOV) words, tried in a second pass.

A search spots where such a phrase would fit about as well as the first pass's words. Another then
chooses between them and it, in a graph of little more than the sentence. So the lexicon's tree and
the n-gram model stay as they are, and phrases can change with each call.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hybrid.decoding.hotwords import Weighted
from hybrid.decoding.letters import LetterDecoder
from hybrid.decoding.paths import Path, PathDecoder, Reviser, path_in, with_margins_of
from hybrid.decoding.task import Task
from hybrid.errors import HybridError, refuse
from hybrid.graph.compiled import Compiled
from hybrid.graph.compiler import Compiler
from hybrid.graph.graph import Graph
from hybrid.language import spelling
from hybrid.language.g2p import Pronunciation
from hybrid.language.grammar import Edge, Grammar
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.text import key_of
from hybrid.search import viterbi

# In nats of the language model.
HOT_LOG_PROBABILITY = -6.0  # of a hot word of weight 1, whatever comes before it
SPOTTING_SLACK = 4.0
NO_GRAMMAR_WORD = -12.0  # what a word costs where no grammar prices it
UNKNOWN_WORD = -18.0  # likewise, for one that has been spelt


class Phrase(NamedTuple):
    words: tuple[str, ...]  # as they are to be shown
    spoken: tuple[list[Pronunciation], ...]
    log_probability: float


class Spotter(NamedTuple):
    """A loop of phrases, named by their places. Its pauses stand for all other sound."""

    phrases: list[Phrase]
    compiled: Compiled
    graph: Graph


class Speller:
    """Finds the words that a recording spells and the vocabulary lacks."""

    def __init__(self, decoder: PathDecoder) -> None:
        self.task = decoder.task
        self.decoder = decoder
        self.known = set(decoder.task.words())

    @functools.cached_property
    def model(self) -> Ngrams:
        return spelling.of_words(sorted(self.known), self.task.lexicon)

    def phrases(self, scores: Tensor) -> list[Phrase]:
        lexicon = self.task.lexicon
        share = math.log(self.task.settings.decoding.unknown_share)
        phrases = []
        for word in sorted(set(self._letters.best_words(scores)) - self.known):
            log = spelling.log_probability(self.model, spelling.tokens_of(word, lexicon))
            phrases.append(Phrase((word,), (lexicon.lookup(word),), share + log))
        return phrases

    @functools.cached_property
    def _letters(self) -> LetterDecoder:
        own = LetterDecoder(self.task.changed(grammar=self.model))
        return own.weighted(self.decoder.language_weight, 0.0)


class SecondPass(Reviser):
    def __init__(self, first: PathDecoder, speller: Speller | None, hotwords: Weighted) -> None:
        super().__init__(first)
        self.speller = speller
        self.hot = self._spotter(_hot_phrases(self.task, hotwords)) if hotwords else None
        self.hot_words = frozenset(itertools.chain(*hotwords))

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        paths = self.first.search(scores, rows)
        return [
            path and self.revised(own[: len(path.states)], path)
            for own, path in zip(scores, paths, strict=True)
        ]

    def best_words(self, scores: Tensor) -> list[str]:
        if self.hot or (self.speller and self.speller.phrases(scores)):
            return super().best_words(scores)
        return self.first.best_words(scores)

    def revised(self, scores: Tensor, path: Path, may_stop: bool = False) -> Path:
        spelt = self.speller.phrases(scores) if self.speller else []
        spotters = [one for one in (self.hot, spelt and self._spotter(spelt)) if one]
        if not spotters:
            return path
        scores, spans = scores.cpu(), path.spans
        logs = self._log_probabilities(path.words)
        edges = [Edge(n, n + 1, word, logs[n]) for n, (word, _, _) in enumerate(spans)]
        entries = path.entries
        nodes = itertools.count(len(spans) + 1)  # within phrases
        for spotter in spotters:
            for phrase, start, stop in self._spotted(spotter, scores, path, logs):
                entries |= dict(zip(phrase.words, phrase.spoken, strict=True))
                for first, last in self._places(spans, start, stop):
                    around = self._around(path.words, logs, phrase, first, last)
                    chain = [first, *itertools.islice(nodes, len(phrase.words) - 1), last]
                    weights = [phrase.log_probability + around] + [0.0] * len(chain)
                    edges += map(Edge, chain, chain[1:], phrase.words, weights)
        if len(edges) == len(spans):
            return path
        grammar = Grammar(edges, len(spans))
        compiler = Compiler(self.task.units, Lexicon(entries))
        compiled = compiler.compile(grammar, self.language_weight, self.word_penalty)
        new = path_in(compiled, self.task, scores, may_stop)
        return with_margins_of(path, new) if new else path

    def _spotter(self, phrases: list[Phrase]) -> Spotter:
        def whole(phrase: Phrase) -> list[Pronunciation]:
            first, *others = phrase.spoken
            return [way + sum((own[0] for own in others), ()) for way in first]

        units = self.task.units
        units = dataclasses.replace(units, across_words=False) if units.across_words else units
        lexicon = Lexicon({str(n): whole(one) for n, one in enumerate(phrases)})
        weights = (one.log_probability + SPOTTING_SLACK for one in phrases)
        loop = Grammar([Edge(0, 0, str(n), weight) for n, weight in enumerate(weights)], 0)
        compiled = Compiler(units, lexicon).compile(loop, self.language_weight, self.word_penalty)
        return Spotter(phrases, compiled, compiled.weighted(self.task.log_transitions))

    def _spotted(
        self, spotter: Spotter, scores: Tensor, path: Path, logs: list[float]
    ) -> list[tuple[Phrase, int, int]]:
        """Other sound scores as the path does, with each word's cost spread over its rows."""
        other = path.along(scores).clone()
        for (_, start, stop), log in zip(path.spans, logs, strict=False):
            other[start:stop] += (self.language_weight * log - self.word_penalty) / (stop - start)
        table = scores.clone()
        table[:, : self.task.units.silence_columns] = other[:, None]
        found = Path(spotter.compiled, viterbi(table[None], spotter.graph).states[0].numpy())
        return [(spotter.phrases[int(name)], start, stop) for name, start, stop in found.spans]

    def _places(
        self, spans: list[tuple[str, int, int]], start: int, stop: int
    ) -> set[tuple[int, int]]:
        """The nodes between which it may stand: a word that it covers in part may go or stay."""
        if self.task.grammar == "word":
            return {(0, 1)}
        starts, stops = np.reshape([span[1:] for span in spans], (-1, 2)).T
        firsts = {int((stops <= start).sum()), int((starts < start).sum())}
        lasts = {int((stops <= stop).sum()), int((starts < stop).sum())}
        return {(first, last) for first in firsts for last in lasts if first <= last}

    def _log_probabilities(self, words: Sequence[str]) -> list[float]:
        """Of each word, and of the sentence's end."""
        grammar = self.task.grammar
        if not isinstance(grammar, Ngrams):
            size = len(self.task.vocabulary)
            return [-math.log(size) if size else NO_GRAMMAR_WORD] * len(words) + [0.0]
        if not spelling.is_spelt(grammar):
            return grammar.scores_or(list(map(key_of, words)), UNKNOWN_WORD).tolist()
        spelt = [spelling.tokens_of(key_of(word), self.task.lexicon) for word in words]
        logs = grammar.scores_of(list(itertools.chain(*spelt))).clip(UNKNOWN_WORD)
        return np.add.reduceat(logs, np.cumsum([0, *map(len, spelt)])).tolist()

    def _around(
        self, words: list[str], logs: list[float], phrase: Phrase, first: int, last: int
    ) -> float:
        """What the words after it gain or lose by having it as their history."""
        changed = self._log_probabilities([*words[:first], *phrase.words, *words[last:]])
        return sum(changed[first + len(phrase.words) :]) - sum(logs[last:])


def _hot_phrases(task: Task, hotwords: Weighted) -> list[Phrase]:
    if not task.units.silence_columns:
        raise HybridError("hot words need a model with silence; train it with units.silence_states")
    keys = {key_of(word) for words in hotwords for word in words}
    unknown = [key for key in keys if not task.compiler.pronunciations(key)]
    acronyms = {key_of(word) for words in hotwords for word in words if word.isupper()}
    may_guess = unknown and task.settings.lexicon.guess
    guesses = task.lexicon.guesses(unknown, task.units.index, acronyms) if may_guess else {}
    spoken = {key: task.compiler.pronunciations(key) or guesses.get(key, []) for key in keys}
    lost = [key for key in unknown if not spoken[key]]
    refuse("some hot words cannot be used", task.compiler.problems(lost))
    # In a small loop every word is likelier than that already.
    usual = -math.log(len(task.vocabulary)) + 2 if task.grammar in ("word", "loop") else -math.inf
    return [
        Phrase(
            words,
            tuple(spoken[key_of(word)] for word in words),
            max(HOT_LOG_PROBABILITY, usual) + math.log(weight),
        )
        for words, weight in hotwords.items()
    ]
