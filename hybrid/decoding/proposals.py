"""Checking another recogniser's text against the search's own.

Where the two differ, the sound, the n-gram model and the doubts of both decide. So a sentence that
the other has invented finds no sound, one that it has dropped comes back, and all words have times.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hybrid.decoding import confidence
from hybrid.decoding.confidence import Clock
from hybrid.decoding.paths import Path, PathDecoder, path_in
from hybrid.decoding.task import Task
from hybrid.graph.compiler import Compiler
from hybrid.language.conventions import ENGLISH
from hybrid.language.grammar import Edge, Grammar, transcript
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.numerals import SCALES
from hybrid.language.readings import CURRENCIES, readings
from hybrid.language.text import key_of
from hybrid.language.transcript import usual_words

Proposal = Sequence[tuple[str, float]]  # written English between spaces, with log probabilities
Proposer = Callable[[list[int]], list[Proposal]]  # for some of the tables, by their places

# In nats of the language model.
REFUSAL_COST, REFUSAL_COST_EACH_WORD = 20.0, 6.0  # beyond this a proposal cannot have been said
UNKNOWN_WORD = -16.0
SUREST = 0.999
NOTHING = (None,)  # a grammar's free move
# Logistic regressions on `_cues` and `_cues_of_word`; docs/encoders.md says on what speech.
CHOICE = np.array([2.58, -0.04, 0.56, -0.43, 0.79, 0.44, 0.89, 0.52, -1.49, -0.79])
CALIBRATION = np.array([-1.09, 2.02, 2.27, 0.55, 0.35, 2.2, 0.49])


class _Heard(NamedTuple):
    """A word on one of the two paths."""

    word: str
    start: int  # rows
    stop: int
    own_odds: float | None = None  # the search's log odds that it is right, if it found it
    proposed_log: float | None = None  # the other's log probability, if it proposed it


class _Dispute(NamedTuple):
    own: list[_Heard]
    proposed: list[_Heard]
    cues: np.ndarray


def checked(decoder: PathDecoder, path: Path, scores: Tensor, proposal: Proposal) -> Path:
    """The best of both, with each word's chance. The path's hot words always stay."""
    task = decoder.task
    scores = scores.cpu()
    proposed = _spoken(proposal, path.words)
    compiler = _compiler(task, path, [word for word, _ in proposed])
    proposed = [one for one in proposed if compiler.pronunciations(one[0])]
    grammar = _preferring([word for word, _ in proposed], path.words)
    other = path_in(compiler.compile(grammar, decoder.language_weight), task, scores) or path

    words: list[_Heard] = []
    cues = []
    for part in _compared(decoder, path, other, scores, proposed):
        if isinstance(part, _Heard):
            lead = 0.0
            chosen = [part]
        else:
            lead = float(part.cues @ CHOICE)
            stays = lead < 0 or any(one.word in decoder.hot_words for one in part.own)
            chosen = part.own if stays else part.proposed
        words += chosen
        cues += [_cues_of_word(one, abs(lead)) for one in chosen]
    final = path_in(compiler.compile(transcript([one.word for one in words])), task, scores)
    if final is None:
        return path
    odds = np.reshape(cues, (-1, len(CALIBRATION))) @ CALIBRATION
    return final._replace(margins=odds, chances=confidence.chances_of(odds))


def _spoken(proposal: Proposal, own: list[str]) -> list[tuple[str, float]]:
    """A number is read as the search heard it, if that is one of its readings."""
    heard = f" {' '.join(own)} "
    found: list[tuple[str, float]] = []
    pieces = list(_currencies_last(proposal))
    for place, (written, log) in enumerate(pieces):
        ways = readings(written) if any(map(str.isdigit, written)) else []
        # "20th" may be read as "the twentieth of", but not if those words are written too.
        before = found[-1][0] if found else ""
        after = key_of(pieces[place + 1][0]) if place + 1 < len(pieces) else ""
        agreeing = [
            way
            for way in ways
            if f" {' '.join(way)} " in heard and way[0] != before and way[-1] != after
        ]
        words = max(agreeing, key=len, default=usual_words(written, ENGLISH, True))
        found += [(word, log) for word in words]
    return found


def _currencies_last(proposal: Proposal) -> Iterator[tuple[str, float]]:
    """As they are said: "$5 million" becomes "5 million dollars"."""
    waiting = ""
    for (written, log), (following, _) in itertools.pairwise([*proposal, ("", 0.0)]):
        if written[:1] in CURRENCIES and following.strip(".,?!") in SCALES:
            yield written[1:], log
            waiting = CURRENCIES[written[0]][1]
            continue
        yield written, log
        if waiting:
            yield waiting, log
            waiting = ""


def _compiler(task: Task, path: Path, proposed: list[str]) -> Compiler:
    """For the words of both. Those that the lexicon lacks are guessed."""
    entries = {word: own for word in proposed if (own := task.compiler.pronunciations(word))}
    if task.settings.lexicon.guess:
        entries |= task.lexicon.guesses(set(proposed) - entries.keys(), task.units.index, ())
    return Compiler(task.units, Lexicon(entries | path.entries))


def _preferring(proposed: list[str], own: list[str]) -> Grammar:
    """The proposed sentence. Where the own one differs, that is a costly way round."""
    nodes = itertools.count(1)
    edges: list[Edge] = []
    last = 0
    for part in Levenshtein.opcodes(proposed, own):
        theirs = proposed[part.src_start : part.src_end]
        mine = own[part.dest_start : part.dest_end]
        ways: list[tuple[Sequence[str | None], float]] = [(theirs or NOTHING, 0.0)]
        if theirs != mine:
            cost = REFUSAL_COST + REFUSAL_COST_EACH_WORD * max(len(theirs), len(mine))
            ways.append((mine or NOTHING, -cost))
        following = next(nodes)
        for words, cost in ways:
            chain = [last, *itertools.islice(nodes, len(words) - 1), following]
            edges += map(Edge, chain, chain[1:], words, [cost] + [0.0] * len(words))
        last = following
    return Grammar(edges, last)


def _compared(
    decoder: PathDecoder, path: Path, other: Path, scores: Tensor, proposed: list[tuple[str, float]]
) -> list[_Heard | _Dispute]:
    """In order: the words that both paths have in the same place, and what lies between them."""
    task = decoder.task
    own = _own_words(task, path, scores)
    theirs = [_Heard(*span) for span in other.spans]
    blocks = Levenshtein.opcodes(other.words, [word for word, _ in proposed]).as_matching_blocks()
    for first, source, count in blocks:
        for step in range(count):
            log = proposed[source + step][1]
            theirs[first + step] = theirs[first + step]._replace(proposed_log=log)
    gains = np.append(0, (other.along(scores) - path.along(scores)).numpy().cumsum())
    gains /= max(decoder.language_weight, 1e-3)
    sureness = float(confidence.chances_of(np.array([one.own_odds for one in own])).mean())
    sentence = [one.word for one in own]
    usual = _log_probability(task, sentence)

    parts: list[_Heard | _Dispute] = []
    done = their_done = row = 0
    for place, their_place in [*_agreements(own, theirs), (len(own), len(theirs))]:
        is_last = place == len(own)
        next_row = len(scores) if is_last else (own[place].start + own[place].stop) // 2
        mine, other_words = own[done:place], theirs[their_done:their_place]
        if mine or other_words:
            changed = [*sentence[:done], *(one.word for one in other_words), *sentence[place:]]
            language = _log_probability(task, changed) - usual
            cues = _cues(mine, other_words, gains[next_row] - gains[row], language, sureness)
            parts.append(_Dispute(mine, other_words, cues))
        if not is_last:
            parts.append(own[place]._replace(proposed_log=theirs[their_place].proposed_log))
        done = place + 1
        their_done = their_place + 1
        row = next_row
    return parts


def _own_words(task: Task, path: Path, scores: Tensor) -> list[_Heard]:
    assert path.margins is not None
    evidence = confidence.evidence_along(task, [path], scores[None])[0]
    timed = confidence.timed_words(task, path, evidence, Clock(0, 1, np.inf))
    chances = confidence.chances_of_being_right(task, timed, path.margins)
    chances = chances.clip(1 - SUREST, SUREST)
    odds = np.log(chances / (1 - chances)).tolist()
    return [_Heard(*span, own_odds=own) for span, own in zip(path.spans, odds, strict=True)]


def _agreements(own: list[_Heard], theirs: list[_Heard]) -> list[tuple[int, int]]:
    """The places of equal words, each of which holds the other's middle."""

    def holds(one: _Heard, other: _Heard) -> bool:
        return 2 * one.start <= other.start + other.stop < 2 * one.stop

    return [
        (place, their_place)
        for place, one in enumerate(own)
        for their_place, other in enumerate(theirs)
        if one.word == other.word and holds(one, other) and holds(other, one)
    ]


def _log_probability(task: Task, words: list[str]) -> float:
    assert isinstance(task.grammar, Ngrams)
    return float(task.grammar.scores_or(list(map(key_of, words)), UNKNOWN_WORD).sum())


def _cues(
    own: list[_Heard], proposed: list[_Heard], sound: float, language: float, sureness: float
) -> np.ndarray:
    """What tells whether the proposed words are the better. `sureness` is the whole utterance's."""
    odds = [one.own_odds or 0.0 for one in own]
    logs = [one.proposed_log or 0.0 for one in proposed]
    return np.array(
        [
            1.0,
            np.arcsinh(sound / 4),
            np.arcsinh(language / 4),
            np.mean(odds or [0.0]),
            np.mean(logs or [0.0]),
            np.arcsinh(len(own) - len(proposed)),
            np.log(max(len(own), len(proposed))),
            not own,
            not proposed,
            sureness,
        ]
    )


def _cues_of_word(word: _Heard, lead: float) -> list[float]:
    """What tells whether it is right. `lead` is that of its side in a dispute."""
    is_own = word.own_odds is not None
    is_proposed = word.proposed_log is not None
    odds = word.own_odds or 0.0
    is_agreed = is_own and is_proposed
    log = word.proposed_log or 0.0
    return [1.0, is_agreed, is_proposed, odds * is_agreed, odds * (not is_agreed), log, lead]
