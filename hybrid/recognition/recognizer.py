"""The public face of a trained model."""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor, nn

from hybrid.data.corpora.recordings import recordings_in
from hybrid.data.signals import Channel, as_utterance, channels_of, read_signal
from hybrid.data.texts import Texts
from hybrid.decoding import graphs
from hybrid.decoding.confidence import Clock
from hybrid.decoding.configure import Lexicons, reconfigured, with_guesses
from hybrid.decoding.hotwords import Hotwords, Weighted, weighted
from hybrid.decoding.results import Recognition
from hybrid.decoding.stream import Stream
from hybrid.decoding.words import Scored, no_path, recognitions
from hybrid.emissions import Emission, OwnCode
from hybrid.emissions.own_network import NetworkFactory
from hybrid.errors import HybridError, TooShort, refuse, result_or_error
from hybrid.features.cache import FeatureCache
from hybrid.features.encoder import new_front_end
from hybrid.graph.graph import Graph
from hybrid.language.conventions import code_of
from hybrid.language.g2p import Pronunciation
from hybrid.language.text import words_of
from hybrid.models import checkpoint, rescorers
from hybrid.models.model import Model
from hybrid.recognition.aligning import align
from hybrid.recognition.doubt import is_beyond, warn_of_doubt
from hybrid.recognition.jobs import in_jobs
from hybrid.recognition.recordings import Recording, analyzed, first_frame_of
from hybrid.recognition.scoring import score_table, stacked
from hybrid.recognition.stream import live_stream
from hybrid.recognition.transcribing import Transcriber, merged
from hybrid.recognition.written import Written, in_writing, writer_for, written_words
from hybrid.search import viterbi
from hybrid.tensors import choose_device, stack


class Recognizer:
    """A trained model.

    `audio` is a path, bytes, a file object, or samples with their `sample_rate`.
    """

    def __init__(self, model: Model, hotwords: Weighted | None = None) -> None:
        self._model = model
        self._hotwords = hotwords or {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_model": self._model, "_hotwords": self._hotwords}

    @classmethod
    def load(
        cls,
        model: str | Path,
        device: str | torch.device = "auto",
        *,
        network: NetworkFactory | None = None,
        emission: type[Emission] | None = None,
        trust_network: bool = False,
    ) -> "Recognizer":
        """Open a file, or a shipped model by name.

        A model with its author's own `network` or `emission` needs that again, or
        `trust_network=True` to import the code that the file names.
        """
        where = choose_device(device)
        return cls(checkpoint.load(model, OwnCode(emission, network), trust_network).to(where))

    def save(
        self, path: str | Path, *, compact: bool = False, beside: str | Path | None = None
    ) -> None:
        """Write one safetensors file; an earlier file stays whole if this fails.

        `compact` rounds the weights to eight bits, which makes the file about a third as large.
        `beside` names a model in the same folder. What both have is left out, so keep both.
        """
        checkpoint.save(self._model, Path(path), compact, Path(beside) if beside else None)

    def configure(
        self,
        *,
        grammar: str | Path | None = None,
        lexicon: Lexicons = None,
        text: Texts | None = None,
        rescorer: str | Path | None = None,
        hotwords: Hotwords = None,
        settings: Mapping[str, Any] | None = None,
        encoding: str | None = None,
        language: str | None = None,
        cache: str | Path | None = None,
    ) -> "Recognizer":
        """A recogniser with the same acoustics and another grammar, more words or other settings.

        `grammar` is "word", "loop", or a JSGF or ARPA file. `text` names files whose words and
        phrases are mixed into the n-gram model. `rescorer` is a file from `train_rescorer`; a
        model's own goes with its grammar. `settings` may change the sections `decoding`, `timing`,
        `alignment` and `lexicon`, and say where an encoder now is. `cache` is a folder that keeps
        the features of recordings of up to 45 s. `hotwords` are phrases to expect: a list, a dict
        with their weights, or a file's `Path`. Those given to a call take their place.
        """
        if language is not None:
            settings = {**(settings or {}), "lexicon.language": code_of(language)}
        named = None if rescorer is None else (str(rescorer), rescorers.load(rescorer))
        model = reconfigured(self._model, grammar, lexicon, text, settings, encoding, named)
        if model.settings.encoder != self._model.settings.encoder:
            model.front_end = new_front_end(model.settings, model.front_end.raw_size)
            model.front_end.to(self._model.device).load_state_dict(
                self._model.front_end.state_dict()
            )
        model.cache = FeatureCache(Path(cache)) if cache else model.cache
        return Recognizer(
            model, self._hotwords if hotwords is None else weighted(hotwords, encoding)
        )

    @property
    def vocabulary(self) -> list[str]:
        return [self._model.spelling(word) for word in self._model.words()]

    @property
    def guessed(self) -> dict[str, Pronunciation]:
        """The words whose pronunciations were guessed, with those."""
        lexicon = self._model.lexicon
        return {
            lexicon.spelling(word): lexicon.entries[word][0] for word in sorted(lexicon.guessed)
        }

    @property
    def settings(self) -> dict[str, Any]:
        return self._model.flat_settings()

    @property
    def history(self) -> list[dict[str, Any]]:
        """What each step of training logged."""
        return [dict(entry) for entry in self._model.history]

    @property
    def records(self) -> list[dict[str, Any]]:
        """Its provenance: a record of its training, and of each later fine-tuning or tuning."""
        return copy.deepcopy(self._model.records)

    def recognize(
        self,
        audio: Any,
        sample_rate: int | None = None,
        *,
        nbest: int = 0,
        channel: Channel = None,
        hotwords: Hotwords = None,
        written: Written = False,
    ) -> Recognition:
        """The words; with `nbest`, also that many of the best different texts.

        `channel` picks one from 0. With "each", they are heard apart, and their words merged.
        `written` adds capitals, punctuation and numerals; it may name a file from `train_writer`.
        """
        (result,) = self._recognize_each(
            [audio], sample_rate, nbest, channel, None, hotwords, written
        )
        if isinstance(result, HybridError):
            raise result
        return result

    def recognize_batch(
        self,
        audios: Sequence[Any] | str | Path,
        sample_rate: int | None = None,
        *,
        nbest: int = 0,
        channel: Channel = None,
        jobs: int | None = None,
        hotwords: Hotwords = None,
        written: Written = False,
    ) -> list[Recognition]:
        """As `recognize` for each, but faster. One error lists all the unusable files.

        `audios` may be a folder. `jobs` is the number of cores, each with its own recordings.
        """
        if isinstance(audios, str | Path):
            audios = recordings_in(Path(audios))
        results = list(
            self._recognize_each(audios, sample_rate, nbest, channel, jobs, hotwords, written)
        )
        errors = [str(error) for error in results if isinstance(error, HybridError)]
        refuse("some recordings cannot be used", errors)
        return [result for result in results if isinstance(result, Recognition)]

    @overload
    def written(self, spoken: str) -> str: ...
    @overload
    def written(self, spoken: Recognition) -> Recognition: ...
    def written(self, spoken: Recognition | str) -> Recognition | str:
        """A result, such as a stream's, or plain words, with capitals, punctuation and numerals."""
        writer = writer_for(self._model, True)
        assert writer is not None
        if isinstance(spoken, str):
            return " ".join(text for text, _ in written_words(writer, spoken.split()))
        return in_writing(writer, spoken)

    def stream(self, sample_rate: int, *, hotwords: Hotwords = None) -> Stream:
        """For live sound: `feed` it pieces of any length, and `finish` it."""
        return live_stream(self._model, self._expecting(hotwords).decoder, sample_rate)

    def align(
        self, audio: Any, text: str, sample_rate: int | None = None, *, cues: str | None = None
    ) -> Recognition:
        """When each word of `text` is said, if it is, in a recording of any length.

        With `cues="lines"`, the result's `cues` are the text's lines.
        """
        return align(self._model, as_utterance(audio, sample_rate), text, cues)

    @property
    def emission(self) -> Emission:
        """Called with features [B, T, D] and their lengths, it gives log scores [B, T', E]."""
        return self._model.emission

    @property
    def network(self) -> nn.Module | None:
        """The bare network inside the emission, if it has one."""
        return getattr(self.emission, "network", None)

    @property
    def columns(self) -> list[str]:
        """For each column of the scores, its unit, state and contexts: "AH/1 left=B,P"."""
        units = self._model.units
        return [
            f"{name} {contexts}".strip()
            for name, contexts in zip(units.column_names(), units.context_names(), strict=True)
        ]

    @property
    def frame_seconds(self) -> float:
        """The time between two rows of scores."""
        front_end = self._model.front_end
        is_given = front_end.settings.kind == "given"
        hop = front_end.settings.hop_ms / 1000 if is_given else front_end.hop / front_end.rate
        return round(hop * self.emission.stride, 9)

    @torch.no_grad()
    def features(self, audio: Any, sample_rate: int | None = None) -> Tensor:
        """[T, D] on the model's device."""
        raw, lengths = stacked(self._model, [self._read(audio, sample_rate)])
        return self._model.front_end.finish(raw, lengths)[0]

    @torch.no_grad()
    def scores(self, audio: Any, sample_rate: int | None = None) -> Tensor:
        """The emission's log scores [T', E]."""
        return score_table(self._model, *stack([self.features(audio, sample_rate)]))[0]

    def graph(self, text: str | None = None) -> Graph:
        """The grammar's graph; or that of one transcript, weighted as its paths are in the former.

        A grammar too large for one graph is stood in for by a model of which phone follows which.
        """
        if text is None:
            return self._graphs.everything
        return self._graphs.transcript(self._knowing(text), words_of(text))

    @torch.no_grad()
    def labels(self, audio: Any, text: str, sample_rate: int | None = None) -> Tensor:
        """[T'] the column of each row of scores, on the best path through the transcript."""
        graph = self.graph(text)
        scores = self.scores(audio, sample_rate)
        states = viterbi(scores[None], graph).states[0]
        if states[0] < 0:
            label = as_utterance(audio, sample_rate).label
            raise TooShort(
                f"{label} is too short for its transcript; check that they belong together"
            )
        return graph.emission_ids.to(states.device)[states]

    @torch.no_grad()
    def decode(self, scores: Any, *, nbest: int = 0) -> Recognition:
        """The words in anyone's log scores [T', E]. Times are counted from the first row."""
        model = self._model
        table = (
            scores.detach() if isinstance(scores, Tensor) else torch.from_numpy(np.array(scores))
        )
        if table.ndim != 2 or table.shape[1] != model.emission.count or not len(table):
            raise HybridError(
                f"scores must be [rows, {model.emission.count}], with a column for each of "
                f"model.columns; got {list(table.shape)}"
                + ". From a batch, pass scores[0]"
                * (table.ndim == 3)
            )
        table = table if table.dtype == torch.float64 else table.float()
        step = self.frame_seconds
        first = (
            0.0 if model.front_end.settings.kind == "given" else first_frame_of(model.front_end, 0)
        )
        scored = Scored(table, Clock(first, step, round(2 * first + step * len(table), 4)))
        (result,) = recognitions(self._transcriber.decoder, [scored], nbest)
        if result is None:
            raise no_path(model, "the table of scores")
        return result

    @functools.cached_property
    def _plain(self) -> Transcriber:
        return Transcriber(self._model)

    @functools.cached_property
    def _transcriber(self) -> Transcriber:
        return self._plain.with_hotwords(self._hotwords)

    def _expecting(self, hotwords: Hotwords) -> Transcriber:
        if hotwords is None:
            return self._transcriber
        return self._plain.with_hotwords(weighted(hotwords))

    @functools.cached_property
    def _graphs(self) -> graphs.SequenceGraphs:
        return graphs.SequenceGraphs(self._model)

    def _knowing(self, text: str) -> Model:
        """The model, with guesses for the text's unknown words."""
        model = self._model
        words = words_of(text)
        if model.compiler.problems(words):
            model = model.changed(
                lexicon=with_guesses(model.lexicon, words, model.units.index, model.settings)
            )
        refuse("the transcript cannot be compiled", model.compiler.problems(words))
        return model

    def _read(self, audio: Any, sample_rate: int | None = None) -> Recording:
        utterance = as_utterance(audio, sample_rate)
        return analyzed(self._model.front_end, utterance, read_signal(utterance), self._model.cache)

    def _recognize_each(
        self,
        audios: Sequence[Any],
        sample_rate: int | None = None,
        nbest: int = 0,
        channel: Channel = None,
        jobs: int | None = None,
        hotwords: Hotwords = None,
        written: Written = False,
    ) -> Iterator[Recognition | HybridError]:
        writer = writer_for(self._model, written)
        sides = [result_or_error(channels_of, one, sample_rate, channel) for one in audios]
        utterances = [one for own in sides if isinstance(own, list) for one in own]
        outcomes = in_jobs(self._expecting(hotwords), utterances, nbest, jobs)
        doubted = []
        for own in sides:
            if isinstance(own, HybridError):
                yield own
                continue
            result = merged([next(outcomes) for _ in own], nbest)
            doubted += [own[0].label] * is_beyond(self._model, result)
            if writer is not None and isinstance(result, Recognition):
                result = in_writing(writer, result)
            yield result
        warn_of_doubt(self._model, doubted)
