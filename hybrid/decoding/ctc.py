"""A CTC network's outputs as a task and its tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding.paths import Path, PathDecoder, RepeatedSearch
from hybrid.decoding.task import BEST_PATH
from hybrid.errors import HybridError
from hybrid.graph.compiler import Compiler
from hybrid.graph.ctc import BLANK_UNIT, BREAK_UNIT, CtcUnits, Labels, Spelt
from hybrid.graph.graph import Graph
from hybrid.jit import kernel
from hybrid.language.grammar import transcript
from hybrid.language.lexicon import Lexicon
from hybrid.search import viterbi
from hybrid.search.nbest import nbest as best_labellings
from hybrid.settings import Settings

USUAL_SETTINGS = {
    "units.kind": "letters",
    "decoding.language_weight": 0.7,
    "decoding.word_penalty": 0.0,
    "decoding.beam": 12.0,
    "decoding.tokens": 100,
    "decoding.unknown_share": 0.02,
}
LEAST_SCORE = -60.0  # nats; a label that a network rules out must still leave a path
NEGLIGIBLE = 16.0  # nats under the best label
MOST_NBEST_LABELS = 48


def task_parts(labels: Labels, frame_seconds: float) -> dict[str, Any]:
    """The fields of a task that takes the best path, with no grammar."""
    stride = min(max(round(frame_seconds / 0.01), 1), 8)
    return {
        "settings": Settings().updated(USUAL_SETTINGS | {"network.stride": stride}),
        "units": labels.units,
        "lexicon": Lexicon(),
        "vocabulary": [],
        "grammar": BEST_PATH,
        "log_transitions": np.zeros(labels.units.first_move[-1]),
    }


def table_of(outputs: Tensor, labels: Labels) -> Tensor:
    """Logits or log probabilities [T, labels] to scores [T, E]."""
    table = np.empty((len(outputs), len(labels.units.names)), np.float32)
    if not _fill_table(
        np.ascontiguousarray(outputs.float().numpy(force=True)), labels.columns, table
    ):
        raise HybridError("the scores hold NaN or +inf, or a row of -inf; check the network")
    return torch.from_numpy(table).to(outputs.device)


@kernel
def _fill_table(outputs: np.ndarray, columns: np.ndarray, table: np.ndarray) -> bool:
    """Returns whether the outputs are usable."""
    for row in range(len(outputs)):
        peak = outputs[row].max()
        if not np.isfinite(peak):
            return False
        total = 0.0
        for value in outputs[row]:
            total += np.exp(value - peak) if value > peak - NEGLIGIBLE else 0.0
        shift = peak + np.log(total)
        table[row] = LEAST_SCORE
        for label in range(len(columns)):
            table[row, columns[label]] = max(
                table[row, columns[label]], outputs[row, label] - shift
            )
        # A little less, so that a break counts as the word's own wherever it can.
        table[row, 0] = max(table[row, BLANK_UNIT], table[row, BREAK_UNIT]) - 1e-4
    return True


def checked_outputs(given: Any, count: int) -> Tensor:
    """[T, count] on the CPU, or an error that says what was given instead."""
    outputs = (
        given.detach().cpu() if isinstance(given, Tensor) else torch.from_numpy(np.array(given))
    )
    shape = list(outputs.shape)
    if len(shape) == 3 and shape[0] == 1:
        return checked_outputs(outputs[0], count)
    if len(shape) != 2 or not outputs.is_floating_point():
        raise HybridError(
            f"the scores must be floats [frames, {count}]; got {outputs.dtype} {shape}"
            + ". For a batch, call decode_batch" * (len(shape) == 3)
        )
    if shape[1] != count:
        fix = "it is transposed, so pass scores.T" if shape[0] == count else "give one for each"
        raise HybridError(f"the scores {shape} have {shape[1]} columns for {count} labels; {fix}")
    values = outputs.float().numpy()
    if len(values) and values.min() >= 0 and np.allclose(values.sum(1), 1, atol=0.02):
        raise HybridError("the scores are probabilities; pass their logs, or the logits")
    return outputs


class BestPathDecoder(PathDecoder):
    """Greedy decoding: with no grammar, the words are whatever the best labels spell."""

    @property
    def units(self) -> CtcUnits:
        assert isinstance(self.task.units, CtcUnits)
        return self.task.units

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        return [self._path(own[:count]) for own, count in zip(scores.cpu(), rows, strict=True)]

    def best_words(self, scores: Tensor) -> list[str]:
        return [one.word for one in self._spelt(scores)]

    def nbest(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        """Among the likeliest labels, in the graph that lets any follow any."""
        peaks = scores[:, BLANK_UNIT:].amax(0)
        columns = peaks.topk(min(MOST_NBEST_LABELS, len(peaks))).indices.cpu().numpy() + BLANK_UNIT
        size = len(columns)
        graph = Graph.from_matrix(torch.zeros(size, size), torch.zeros(size), None, columns)
        labels = np.where(columns == BLANK_UNIT, -1, columns)
        sources, targets = graph.sources.numpy(), graph.targets.numpy()
        arc_labels = np.where(sources == targets, -1, labels[targets])
        found: dict[tuple[str, ...], float] = {}
        for sequence, score in best_labellings(scores, graph, arc_labels, labels, 4 * count):
            apart = np.ravel([(label, BLANK_UNIT) for label in sequence]).astype(int)
            found.setdefault(tuple(one.word for one in self.units.words_in(apart)), score)
        return [(list(words), score) for words, score in found.items()][:count]

    def online(self) -> RepeatedSearch:
        return RepeatedSearch(self, self._so_far)

    def _so_far(self, scores: Tensor) -> Path:
        path = self._path(self.task.closed(scores.cpu()))
        return path._replace(states=path.states[: len(scores)])

    def _spelt(self, scores: Tensor) -> list[Spelt]:
        return self.units.words_in(scores.numpy(force=True).argmax(1))

    def _path(self, scores: Tensor) -> Path:
        spelt = [one[:2] for one in self._spelt(scores)]
        entries: dict[str, list[tuple[str, ...]]] = {}
        for word, labels in dict.fromkeys(spelt):
            entries.setdefault(word, []).append(labels)
        words: Sequence[str] = [word for word, _ in spelt]
        compiled = Compiler(self.units, Lexicon(entries)).compile(transcript(words))
        graph = compiled.weighted(self.task.log_transitions)
        return Path(compiled, viterbi(scores[None], graph).states[0].numpy())
