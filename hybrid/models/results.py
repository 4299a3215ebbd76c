"""From a path of states to words with times and confidences."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybrid.graph.compiler import Compiled
from hybrid.models.decoder import CHUNK_CELLS, word_starts
from hybrid.models.model import Model
from hybrid.models.recordings import Recording

# One very bad frame should not decide a word's confidence.
LEAST_LOG_POSTERIOR = -15.0


@dataclass(frozen=True)
class Phone:
    """One unit of a word: a phone, a letter, or the whole word. Times are in seconds."""

    phone: str
    start: float
    end: float
    confidence: float


@dataclass(frozen=True)
class Word:
    """Times are seconds in the original file; `confidence` lies between 0 and 1."""

    word: str
    start: float
    end: float
    confidence: float
    phones: tuple[Phone, ...] = ()


@dataclass(frozen=True)
class Alternative:
    text: str
    score: float


@dataclass(frozen=True)
class Recognition:
    """`confidence` is the words' mean, or 0 with no words; `end` is the recording's, in seconds."""

    words: tuple[Word, ...]
    end: float
    alternatives: tuple[Alternative, ...] = ()

    @property
    def text(self) -> str:
        return " ".join(word.word for word in self.words)

    @property
    def confidence(self) -> float:
        return sum(word.confidence for word in self.words) / max(len(self.words), 1)


def timed_words(
    model: Model,
    compiled: Compiled,
    path: np.ndarray,
    log_posteriors: np.ndarray,
    recording: Recording,
) -> list[Word]:
    """The words on a path [T].

    A unit's confidence is the geometric mean, over its frames, of its posterior against all other
    units. A word's is the geometric mean of its units'.
    """
    starts = word_starts(compiled, path, model.units.topology == "ergodic")
    changes = np.ones(len(path) + 1, bool)
    changes[1:-1] = compiled.unit_place[path[1:]] != compiled.unit_place[path[:-1]]
    changes[starts] = True
    bounds = changes.nonzero()[0]
    edges = bounds[:-1]
    log_confidences = np.add.reduceat(log_posteriors[: len(path)], edges) / np.diff(bounds)
    times = (
        (recording.first_frame + bounds * recording.hop).clip(max=recording.end).round(4).tolist()
    )
    words, firsts = [], edges.searchsorted(starts).tolist()
    for first, stop in zip(firsts, [*firsts[1:], len(edges)], strict=True):
        word, units = compiled.chains[compiled.chain[path[edges[first]]]]
        if word is not None:
            names = [model.spelling(word)] if model.settings.units.kind == "words" else units
            phones = tuple(
                Phone(name, times[at], times[at + 1], float(np.exp(log_confidences[at])))
                for at, name in zip(range(first, stop), names, strict=True)
            )
            confidence = float(np.exp(log_confidences[first:stop].mean()))
            words.append(Word(model.spelling(word), times[first], times[stop], confidence, phones))
    return words


def unit_log_posteriors(
    model: Model, compiled: Compiled, states: Tensor, scores: Tensor
) -> np.ndarray:
    """[B, T] how far each frame's scores [B, T, E] favour the unit that its state [B, T] is in."""
    groups = model.units.unit_of_column
    if model.settings.emission == "dtw":  # a word's templates vouch for it together
        groups = np.unique(
            [name.rpartition("#")[0] for name in model.units.names], return_inverse=True
        )[1][groups]
    of_column = torch.as_tensor(groups, device=scores.device)
    of_frame = of_column[compiled.graph.emission_ids.to(scores.device)[states.flatten()]]
    step, parts = CHUNK_CELLS // len(groups) + 1, []
    for table, own in zip(scores.flatten(0, 1).split(step), of_frame.split(step), strict=True):
        odds = (
            (table - table.amax(1, keepdim=True))
            .mul_(model.emission.evidence_scale)
            .clamp_(min=-50)
            .exp_()
        )
        parts.append(
            ((odds * (of_column == own[:, None])).sum(1) / odds.sum(1))
            .log()
            .clamp(LEAST_LOG_POSTERIOR, 0)
        )
    return torch.cat(parts).view_as(states).numpy(force=True).astype(float)
