"""The public decoder of a CTC network's outputs."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hybrid.data.texts import Texts
from hybrid.data.utterance import Utterance
from hybrid.decoding import ctc, words
from hybrid.decoding import hotwords as hot
from hybrid.decoding.alignment.aligning import align
from hybrid.decoding.alignment.placing import Source
from hybrid.decoding.choice import decoder_for, with_hotwords
from hybrid.decoding.climbing import best_weighted
from hybrid.decoding.confidence import Clock
from hybrid.decoding.configure import Lexicons, reconfigured
from hybrid.decoding.hotwords import Hotwords
from hybrid.decoding.paths import PathDecoder
from hybrid.decoding.results import Deferred, Recognition
from hybrid.decoding.stream import FINAL_AFTER_FRAMES, Stream, Utterances
from hybrid.decoding.task import BEST_PATH, Task
from hybrid.decoding.words import Scored
from hybrid.errors import HybridError, each_or_refuse
from hybrid.graph.ctc import labels_of
from hybrid.jit import map_on_threads
from hybrid.language.text import key_of, words_of

LONG_SECONDS = 120  # a longer table is cut at its pauses
STREAM_SECONDS = 0.3


class Decoder:
    """Words from a CTC network's log probabilities or logits [T, labels], as tensor or array.

    Args:
        labels: the name of each column: letters, subword pieces or phones.
        blank: its name or column. None finds a usual one, such as "<pad>".
        word_break: the label between words. None finds "|" or " ", if there is one.
        frame_seconds: the time between two rows.
        grammar: an ARPA or JSGF file, "loop" or "word". With none, the best path is taken.
        lexicon: with none, words are spelt from the labels.
        hotwords, text, settings, encoding: as for `Recognizer.configure`.
    """

    def __init__(
        self,
        labels: Sequence[str] | Mapping[str, int],
        blank: str | int | None = None,
        word_break: str | None = None,
        frame_seconds: float = 0.02,
        grammar: str | Path | None = None,
        lexicon: Lexicons = None,
        hotwords: Hotwords = None,
        *,
        text: Texts | None = None,
        settings: Mapping[str, Any] | None = None,
        encoding: str | None = None,
    ) -> None:
        if not 0 < frame_seconds < 1:
            raise HybridError(f"frame_seconds is the time between two rows; got {frame_seconds}")
        names = sorted(labels, key=labels.__getitem__) if isinstance(labels, Mapping) else labels
        self._labels = labels_of(list(names), blank, word_break, spells=not lexicon)
        self.frame_seconds = frame_seconds
        plain = Task(**ctc.task_parts(self._labels, frame_seconds))
        grammar = "loop" if lexicon and grammar is None else grammar
        self._task = reconfigured(plain, grammar, lexicon, text, settings, encoding)
        self._hotwords = hot.weighted(hotwords, encoding)
        self._decoder_with(None)  # so that a mistake shows now

    def __getstate__(self) -> dict[str, Any]:
        return {name: one for name, one in vars(self).items() if name not in ("_plain", "_usual")}

    @property
    def settings(self) -> dict[str, Any]:
        return self._task.flat_settings("decoding.", "alignment.")

    @torch.no_grad()
    def decode(self, scores: Any, *, nbest: int = 0, hotwords: Hotwords = None) -> Recognition:
        """`hotwords` take the place of the decoder's own for this call."""
        return self._decoded(self._decoder_with(hotwords), nbest, self._scored(scores))

    @torch.no_grad()
    def decode_batch(
        self, scores: Any, lengths: Any = None, *, nbest: int = 0, hotwords: Hotwords = None
    ) -> list[Recognition]:
        """A list of tables, or one [B, T, labels] with its `lengths`, on all of torch's threads."""
        each = list(scores.cpu() if isinstance(scores, Tensor) else scores)
        if lengths is not None:
            if len(lengths) != len(each):
                raise HybridError(f"there are {len(lengths)} lengths for {len(each)} tables")
            each = [table[: int(length)] for table, length in zip(each, lengths, strict=True)]
        tables = each_or_refuse(self._scored, each, "some tables cannot be used")
        decode = functools.partial(self._decoded, self._decoder_with(hotwords), nbest)
        return map_on_threads(decode, tables)

    @torch.no_grad()
    def align(self, scores: Any, text: str, *, cues: str | None = None) -> Recognition:
        """When each word of `text` is said, if it is."""
        table = self._scored(scores)
        if not len(table.scores):
            raise HybridError("the table of scores has no rows; check the recording")
        source = _Table(self._task.closed(table.scores), table.clock, self._task.stride)
        return align(self._task, Utterance(Path("the table of scores")), text, lambda: source, cues)

    def stream(self, *, hotwords: Hotwords = None) -> Stream:
        """As a recogniser's, fed with rows [n, labels]."""
        return _Rows(self, Utterances(self._decoder_with(hotwords), "the stream", is_live=True))

    @torch.no_grad()
    def tune(self, scores: Sequence[Any], texts: Sequence[str]) -> "Decoder":
        """A copy with the language weight and word penalty that suit these held-out tables."""
        if self._task.grammar == BEST_PATH:
            raise HybridError("with no grammar there are no weights to tune; pass grammar=")
        if len(scores) != len(texts) or not texts:
            raise HybridError(
                f"there are {len(texts)} texts for {len(scores)} tables; give one each"
            )
        tables = [self._task.closed(self._scored(one).scores) for one in scores]

        def errors_of(decoder: PathDecoder) -> float:
            pairs = zip(
                map_on_threads(decoder.best_words, tables), map(words_of, texts), strict=True
            )
            return sum(Levenshtein.distance(list(map(key_of, own)), said) for own, said in pairs)

        tuned = copy.copy(self)
        tuned._plain, _ = best_weighted(self._plain, errors_of)
        tuned._task = tuned._plain.task
        return tuned

    @functools.cached_property
    def _plain(self) -> PathDecoder:
        return decoder_for(self._task)

    @functools.cached_property
    def _usual(self) -> PathDecoder:
        return with_hotwords(self._plain, self._hotwords)

    def _decoder_with(self, hotwords: Hotwords) -> PathDecoder:
        return (
            self._usual if hotwords is None else with_hotwords(self._plain, hot.weighted(hotwords))
        )

    def _scored(self, given: Any) -> Scored:
        outputs = ctc.checked_outputs(given, len(self._labels.columns))
        clock = Clock(0.0, self.frame_seconds, round(len(outputs) * self.frame_seconds, 4))
        return Scored(ctc.table_of(outputs, self._labels), clock)

    def _decoded(self, decoder: PathDecoder, nbest: int, table: Scored) -> Recognition:
        task, end = decoder.task, table.clock.end
        if not len(table.scores):
            return Recognition((), end)
        if end > LONG_SECONDS and not task.is_closed:
            utterances = Utterances(decoder, "the table of scores", is_live=False, nbest=nbest)
            return Recognition(tuple(utterances.feed([table], end)), end, utterances.alternatives)

        def whole() -> Recognition:
            if (result := words.recognitions(decoder, [table], nbest)[0]) is None:
                raise words.no_path(task, "the table of scores")
            return result

        if nbest or task.is_closed or task.settings.decoding.reject_below:
            return whole()
        said = decoder.best_words(task.closed(table.scores))
        return Deferred.of(" ".join(map(task.spelling, said)), end, whole)


class _Table(Source):
    def __init__(self, table: Tensor, clock: Clock, stride: int) -> None:
        self._table = table
        self.frames = len(table) * stride
        self.clock = clock._replace(step=clock.step / stride)
        self.decibels = np.zeros(0)

    def scores(self, start: int, stop: int, ignored: np.ndarray | None) -> Tensor:
        return self._table[start:stop]


class _Rows(Stream):
    def __init__(self, decoder: Decoder, utterances: Utterances) -> None:
        block = math.ceil(STREAM_SECONDS / decoder.frame_seconds)
        super().__init__(utterances, block, STREAM_SECONDS / 2 + FINAL_AFTER_FRAMES / 100)
        self._decoder = decoder
        self._rows = 0

    @property
    def _clock(self) -> Clock:
        step = self._decoder.frame_seconds
        return Clock(0.0, step, round(self._rows * step, 4))

    def _checked(self, piece: Any) -> Tensor:
        rows = piece[None] if getattr(piece, "ndim", 0) == 1 else piece
        return self._decoder._scored(rows).scores

    def _scored(self, block: Tensor, is_last: bool) -> list[Scored]:
        clock = self._clock.later(self._rows)._replace(end=math.inf)
        self._rows += len(block)
        return [Scored(block, clock)]
