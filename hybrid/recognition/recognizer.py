"""The public face of a trained model."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid.data.signals import as_utterance, read_signal
from hybrid.data.utterance import Utterance
from hybrid.emissions import OwnCode
from hybrid.emissions.own_network import NetworkFactory
from hybrid.errors import HybridError, refuse
from hybrid.features.frontend import REACH_FRAMES
from hybrid.language.text import key_of, spellings
from hybrid.models import checkpoint
from hybrid.models.model import Model
from hybrid.progress import track
from hybrid.recognition.confidence import (
    Clock,
    timed_words,
    unit_log_posteriors,
)
from hybrid.recognition.configure import Lexicons, reconfigured
from hybrid.recognition.decoder import Decoder, score_table
from hybrid.recognition.recordings import Recording, TooShort, analyze, convert
from hybrid.recognition.results import Alternative, Recognition
from hybrid.recognition.tree_decoder import decoder_for
from hybrid.search import viterbi
from hybrid.settings import flatten
from hybrid.tensors import batches_by_length, choose_device, stack

# Alignments with more cells than this, some ten minutes of speech, use a beam.
EXACT_ALIGNMENT_CELLS = 2 * 10**9
ALIGNMENT_BEAM = 1000.0
QUIET_SPEAKER_DB = 20.0
BATCH_FRAMES, BATCH_CELLS = 4096, 2**21
GROUP_SECONDS = 600


class Recognizer:
    """A trained model. `audio` is a path, or an array of samples with its `sample_rate`."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @classmethod
    def load(
        cls,
        model: str | Path,
        device: str | torch.device = "auto",
        *,
        network: NetworkFactory | None = None,
        trust_network: bool = False,
    ) -> "Recognizer":
        """Open a file, or a shipped model by name.

        A model with its author's own network needs that `network`, or `trust_network=True` to
        import the code that the file names.
        """
        return cls(
            checkpoint.load(model, OwnCode(None, network), trust_network).to(choose_device(device))
        )

    def save(self, path: str | Path) -> None:
        """Write one safetensors file; an earlier file stays whole if this fails."""
        checkpoint.save(self._model, Path(path))

    def configure(
        self,
        *,
        grammar: str | Path | None = None,
        lexicon: Lexicons = None,
        settings: Mapping[str, Any] | None = None,
        encoding: str | None = None,
    ) -> "Recognizer":
        """A recogniser with the same acoustics and another grammar, more words or other settings.

        `grammar` is "word", "loop", or a JSGF or ARPA file; `settings` may change the `decoding`
        and `timing` sections.
        """
        return Recognizer(reconfigured(self._model, grammar, lexicon, None, settings, encoding))

    @property
    def vocabulary(self) -> list[str]:
        return [self._model.spelling(word) for word in self._model.words()]

    @property
    def settings(self) -> dict[str, Any]:
        return flatten(self._model.settings.model_dump(mode="json"))

    @property
    def history(self) -> list[dict[str, Any]]:
        """What each step of training logged."""
        return [dict(entry) for entry in self._model.history]

    @torch.no_grad()
    def scores(self, audio: Any, sample_rate: int | None = None) -> Tensor:
        """The emission's log scores [T, E]."""
        recording = self._read(as_utterance(audio, sample_rate))
        return score_table(self._model, *self._features([recording]))[0]

    def recognize(
        self, audio: Any, sample_rate: int | None = None, *, nbest: int = 0
    ) -> Recognition:
        """The words; with `nbest`, also that many of the best different texts."""
        (result,) = self._recognize_each([as_utterance(audio, sample_rate)], nbest)
        if isinstance(result, HybridError):
            raise result
        return result

    def recognize_batch(
        self, audios: Sequence[Any], sample_rate: int | None = None, *, nbest: int = 0
    ) -> list[Recognition]:
        """As `recognize` for each, but faster. One error lists all the unusable files."""
        results = list(
            self._recognize_each([as_utterance(audio, sample_rate) for audio in audios], nbest)
        )
        refuse(
            "some recordings cannot be used",
            [str(error) for error in results if isinstance(error, HybridError)],
        )
        return [result for result in results if isinstance(result, Recognition)]

    @torch.no_grad()
    def align(self, audio: Any, text: str, sample_rate: int | None = None) -> Recognition:
        """When each word of `text` is said, in a recording of any length."""
        model, utterance, written = self._model, as_utterance(audio, sample_rate), spellings(text)
        words = tuple(map(key_of, written))
        refuse(f"{utterance.label} cannot be aligned", model.compiler.problems(list(words)))
        if not words:
            raise HybridError(f"{utterance.label} has an empty transcript; write its words")
        recording, compiled = self._read(utterance), model.transcript_graph(words)
        if recording.silent:
            raise HybridError(f"{utterance.label} is digital silence; check the recording")
        scores = score_table(model, *self._features([recording]))
        if model.front_end.is_mel and scores.shape[1] > REACH_FRAMES:
            # Beside a loud speaker, a quiet one would pass for silence.
            louder = score_table(model, *self._features([recording], QUIET_SPEAKER_DB))
            scores.clamp_(min=louder)
        graph, beam = compiled.weighted(model.log_transitions), model.settings.decoding.beam
        if beam is None and scores.shape[1] * graph.num_states > EXACT_ALIGNMENT_CELLS:
            beam = ALIGNMENT_BEAM / model.emission.evidence_scale
        states = viterbi(scores, graph, backend="numba" if beam else "auto", beam=beam).states
        if states[0, 0] < 0:
            raise TooShort(
                f"{utterance.label} is too short for the {len(words)} word(s) of its transcript; "
                "check that they belong together"
            )
        evidence = unit_log_posteriors(model, compiled, states, scores)[0]
        found = timed_words(model, compiled, states[0].numpy(force=True), evidence, recording)
        named = (
            dataclasses.replace(word, word=spelling)
            for word, spelling in zip(found, written, strict=True)
        )
        return Recognition(tuple(named), recording.end)

    @functools.cached_property
    def _decoder(self) -> Decoder:
        return decoder_for(self._model)

    def _read(self, utterance: Utterance) -> Recording:
        return analyze(self._model.front_end, [self._convert(utterance)])[0]

    def _convert(self, utterance: Utterance) -> Recording:
        return convert(self._model.front_end, utterance, read_signal(utterance))

    def _features(
        self, recordings: Sequence[Recording], gain_db: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        raw, lengths = (
            part.to(self._model.device) for part in stack([one.values for one in recordings])
        )
        return self._model.front_end.finish(raw, lengths), lengths

    def _recognize_each(
        self, utterances: Sequence[Utterance], nbest: int = 0
    ) -> Iterator[Recognition | HybridError]:
        """In order, a result for each utterance or the reason that it has none."""
        group: list[tuple[Utterance, Recording | HybridError]] = []
        seconds = 0.0
        for utterance in track(utterances, "recognising"):
            try:
                recording = self._convert(utterance)
                group.append((utterance, recording))
                seconds += recording.end - recording.start
            except HybridError as error:
                group.append((utterance, error))
            if seconds > GROUP_SECONDS:
                yield from self._recognize_group(group, nbest)
                group, seconds = [], 0.0
        yield from self._recognize_group(group, nbest)

    @torch.no_grad()
    def _recognize_group(
        self, group: list[tuple[Utterance, Recording | HybridError]], nbest: int
    ) -> list[Recognition | HybridError]:
        results: dict[int, Recognition | HybridError] = {}
        usable = {}
        for place, (_, recording) in enumerate(group):
            if isinstance(recording, HybridError):
                results[place] = recording
            elif recording.silent:
                results[place] = Recognition((), recording.end)
            else:
                usable[place] = recording
        usable = dict(
            zip(usable, analyze(self._model.front_end, list(usable.values())), strict=True)
        )
        sizes = {place: len(recording.values) for place, recording in usable.items()}
        for batch in batches_by_length(
            sizes, min(BATCH_FRAMES, BATCH_CELLS // self._model.emission.count)
        ):
            scores, paths = self._decoder.decode(
                *self._features([usable[place] for place in batch])
            )
            evidence = unit_log_posteriors(self._model, paths, scores)
            for row, (place, path) in enumerate(zip(batch, paths, strict=True)):
                result = results[place] = self._result(
                    group[place][0], usable[place], path, evidence[row]
                )
                if nbest and isinstance(result, Recognition):
                    others = self._decoder.alternatives(scores[row, : sizes[place]], nbest)
                    texts = (
                        Alternative(" ".join(map(self._model.spelling, words)), score)
                        for words, score in others
                    )
                    results[place] = dataclasses.replace(result, alternatives=tuple(texts))
        return [results[place] for place in range(len(group))]

    def _result(
        self, utterance: Utterance, recording: Recording, path: np.ndarray, evidence: np.ndarray
    ) -> Recognition | HybridError:
        model = self._model
        if path is None:
            cause = (
                "too short or too long"
                if model.settings.timing.durations != "none"
                else "too short"
            )
            return TooShort(
                f"{utterance.label} is {cause} for anything that the model can recognise; check "
                "the recording"
            )
        words = timed_words(
            model,
            path,
            evidence,
            Clock(recording.first_frame, recording.hop * model.emission.stride, recording.end),
        )
        sure = (word for word in words if word.confidence >= model.settings.decoding.reject_below)
        return Recognition(tuple(sure), recording.end)
