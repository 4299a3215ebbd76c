"""What the exact decoder and the tree decoder share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions import Learning, emission_class
from hybrid.emissions.kinds import OwnCode
from hybrid.errors import refuse
from hybrid.graph.compiled import Compiled
from hybrid.language.grammar import Grammar
from hybrid.models.model import Model, Sentences
from hybrid.recognition.silence import silenced
from hybrid.settings import Settings

CHUNK_CELLS = 2**21
# The best sentence and those that differ from it in one place: the n-gram's word ids, and a score.
Rivals = Sequence[tuple[tuple[int, ...], float]]


class Path(NamedTuple):
    """The states [T] of a compiled graph that a recording passes through."""

    compiled: Compiled
    states: np.ndarray
    # For each word, the log odds of the best sentence against all those without that word.
    margins: np.ndarray | None = None
    rivals: Rivals = ()

    @property
    def words(self) -> list[str]:
        return self.compiled.words_on(self.states)

    @property
    def columns(self) -> np.ndarray:
        return self.compiled.graph.emission_ids.numpy()[self.states]

    def along(self, scores: Tensor) -> Tensor:
        """[T] the scores [T, E] of its columns."""
        columns = torch.as_tensor(self.columns, device=scores.device)
        return scores.gather(1, columns[:, None])[:, 0]


class Decoder:
    """`cells` counts the trellis cells that the path constraint left, and all that there were."""

    def __init__(self, model: Model) -> None:
        check_decoding(model.settings, model.grammar, model.code)
        self.model, self.cells = model, np.zeros(2, np.int64)
        decoding = model.settings.decoding
        self.language_weight = 1.0 if decoding.language_weight is None else decoding.language_weight
        self.word_penalty = decoding.word_penalty or 0.0

    def decode(
        self, frames: Tensor, lengths: Tensor, is_silent: Tensor | None = None
    ) -> tuple[Tensor, list[Path | None]]:
        """The scores [B, T', E] and the best paths for features [B, T, D]."""
        scores = silenced(self.model, score_table(self.model, frames, lengths), is_silent)
        return scores, self.search(scores, self.model.emission.rows(lengths))

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        """Each utterance's best path, or None where the grammar allows none."""
        raise NotImplementedError

    def alternatives(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        """The best word sequences for scores [T, E], by plain Viterbi score."""
        raise NotImplementedError


def check_decoding(
    settings: Settings, grammar: Sentences, code: OwnCode, rescores: bool = False
) -> None:
    """Refuse the settings that this kind of model cannot follow."""
    timing, isolated = settings.timing, grammar == "word"
    has_templates = emission_class(settings, code).learning is Learning.TEMPLATES
    conflicts = {
        "decoding.score=forward compares single words; use --grammar word":
            settings.decoding.score == "forward" and not isolated,
        "timing.constraint needs whole-word models and one word a recording; turn it off":
            timing.constraint and not (isolated and settings.units.kind == "words"),
        "templates have no timing model; turn the timing settings off":
            has_templates and (timing.constraint or timing.durations != "none"),
        "decoding.search=tree needs an n-gram model or --grammar loop; set it to auto":
            settings.decoding.search == "tree" and (isolated or isinstance(grammar, Grammar)),
        "a rescorer needs the tree search and no durations; set decoding.rescorer_share=0":
            rescores and (settings.decoding.search == "exact" or timing.durations != "none"),
    }  # fmt: skip
    refuse("settings conflict", [message for message, holds in conflicts.items() if holds])


def score_table(model: Model, frames: Tensor, lengths: Tensor) -> Tensor:
    """Scores [B, T', E], in pieces so that a long recording's mixtures do not fill the memory."""
    emission = model.emission
    inputs = emission.prepare(frames, lengths)
    step = max(16, CHUNK_CELLS // (len(inputs) * emission.count))
    if inputs.shape[1] <= step or emission.scores_all_at_once:
        return emission.score(inputs, None)
    table = inputs.new_empty(*inputs.shape[:2], emission.count)
    for first in range(0, inputs.shape[1], step):
        table[:, first : first + step] = emission.score(inputs[:, first : first + step], None)
    return table
