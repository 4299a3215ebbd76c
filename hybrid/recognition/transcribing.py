"""Recognising files. Short ones share batches, and long ones go through a stream."""

import copy
import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from hybrid.data.audio import Blocks
from hybrid.data.utterance import Signal, Utterance
from hybrid.decoding import words
from hybrid.decoding.choice import decoder_for, with_hotwords
from hybrid.decoding.exact import ExactDecoder
from hybrid.decoding.hotwords import Weighted
from hybrid.decoding.paths import Path
from hybrid.decoding.proposals import Proposer
from hybrid.decoding.results import Alternative, Recognition
from hybrid.decoding.stream import Utterances
from hybrid.decoding.words import Scored
from hybrid.encoders.whisper_text import WINDOW_SECONDS
from hybrid.errors import HybridError, result_or_error
from hybrid.models.model import Model
from hybrid.progress import track
from hybrid.recognition import recordings, scoring
from hybrid.recognition.proposing import RecentSound, proposals_for
from hybrid.recognition.recordings import Recording
from hybrid.recognition.stream import RECORDED, AudioStream, FrameStream
from hybrid.recognition.windowed import Windowed
from hybrid.tensors import batches_by_length

# The rows and the cells of scores in a batch; a card's also keep all cores searching.
BATCH_ROWS = 4096
BATCH_CELLS = 2**23
CARD_FACTOR = 8
GROUP_SECONDS = 300  # of short recordings, which are sorted into batches
Outcome = Recognition | HybridError


class Transcriber:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.decoder = decoder_for(model)
        self._growth = 1 if model.device.type == "cpu" else CARD_FACTOR

    def with_hotwords(self, hotwords: Weighted) -> "Transcriber":
        other = copy.copy(self)
        other.decoder = with_hotwords(self.decoder, hotwords)
        vars(other).pop("constrained", None)
        return other

    @functools.cached_property
    def constrained(self) -> Windowed | None:
        """The search under a path constraint, which counts the cells that it leaves."""
        if not (self.model.settings.timing.constraint and isinstance(self.decoder, ExactDecoder)):
            return None
        return Windowed(self.model, self.decoder)

    def each(self, utterances: Sequence[Utterance], nbest: int) -> Iterator[Outcome]:
        """In order, a result for each utterance or the reason that it has none."""
        group: list[tuple[Utterance, Recording | Outcome]] = []
        narrow: list[str] = []
        seconds = 0.0
        for utterance in track(utterances, "recognising"):
            found = result_or_error(self._opened, utterance, nbest, narrow)
            group.append((utterance, found))
            seconds += 0 if isinstance(found, HybridError) else found.end - utterance.start
            if seconds > GROUP_SECONDS * self._growth:
                yield from self._finished(group, nbest)
                group = []
                seconds = 0.0
        recordings.warn_of_narrow_band(self.model, narrow)
        yield from self._finished(group, nbest)

    def scored(self, batch: Sequence[Recording]) -> tuple[list[Scored], list[Path | None] | None]:
        """Analysed recordings' tables; and their paths, where scoring has had to find them."""
        model = self.model
        raw, lengths = scoring.stacked(model, batch)
        frames = model.front_end.finish(raw, lengths)
        is_silent = scoring.digital_silence(model, raw)
        paths = None
        if self.constrained and is_silent is None:
            scores, paths = self.constrained.decode(frames, lengths)
        else:
            scores = scoring.silenced(model, scoring.score_table(model, frames, lengths), is_silent)

        def table_of(one: Recording, own: Tensor, features: Tensor) -> Scored:
            speech = scoring.voice_activity(model, features[: len(one.values) : model.stride])
            rows = model.emission.rows(len(one.values))
            return Scored(own[:rows], one.clock(model.stride), speech)

        return list(map(table_of, batch, scores, frames)), paths

    @torch.no_grad()
    def _opened(self, utterance: Utterance, nbest: int, narrow: list[str]) -> Recording | Outcome:
        """A short recording's samples, or a long one's result."""
        front_end = self.model.front_end
        source = recordings.whole_or_blocks(front_end, utterance)
        found: Recording | Recognition
        longest = WINDOW_SECONDS if self.model.takes_proposals else recordings.LONG_SECONDS
        if isinstance(source, Signal) and not recordings.is_long(source, longest):
            recording = found = recordings.convert(front_end, utterance, source)
        else:
            stream = self._fed(utterance, source, nbest)
            found = stream.finish()
            recording = stream.recording
        narrow += [utterance.label] * recordings.is_too_narrow(self.model, recording)
        return Recognition((), recording.end) if recording.silent else found

    def _fed(self, utterance: Utterance, source: Signal | Blocks, nbest: int) -> FrameStream:
        model = self.model
        sound = RecentSound(model, source.rate, utterance.start)
        propose = sound.proposals if model.takes_proposals else None
        utterances = Utterances(self.decoder, utterance.label, False, nbest, propose)
        stream: FrameStream
        if isinstance(source, Signal):
            whole = recordings.analyzed(model.front_end, utterance, source)
            stream = FrameStream(model, utterances, whole, RECORDED, RECORDED.step)
            sound.add(source.values)
            stream.feed(whole.values)
            return stream
        stream = AudioStream(model, utterances, source.rate, utterance.start)
        for block in source.blocks:
            if propose:
                sound.add(block)
            stream.feed(np.ascontiguousarray(block))
        return stream

    @torch.no_grad()
    def _finished(
        self, group: list[tuple[Utterance, Recording | Outcome]], nbest: int
    ) -> list[Outcome]:
        model = self.model
        done = {n: one for n, (_, one) in enumerate(group) if not isinstance(one, Recording)}
        short = {n: one for n, (_, one) in enumerate(group) if isinstance(one, Recording)}
        if model.emission.needs_pauses:
            short = {n: recordings.with_pauses(model.front_end, one) for n, one in short.items()}
        samples = {place: recording.values for place, recording in short.items()}
        analysed = recordings.analyze(model.front_end, list(short.values()), model.cache)
        short = dict(zip(short, analysed, strict=True))
        sizes = {place: len(recording.values) for place, recording in short.items()}
        most = min(BATCH_ROWS * model.stride, BATCH_CELLS // model.emission.count) * self._growth
        for batch in batches_by_length(sizes, most):
            tables, paths = self.scored([short[place] for place in batch])
            propose = self._proposer([samples[place] for place in batch])
            results = words.recognitions(self.decoder, tables, nbest, paths, propose)
            for place, result in zip(batch, results, strict=True):
                done[place] = result or words.no_path(model, group[place][0].label)
        return [_on_channel(done[n], utterance.channel) for n, (utterance, _) in enumerate(group)]

    def _proposer(self, clips: list[Tensor]) -> Proposer | None:
        if not self.model.takes_proposals:
            return None
        return lambda places: proposals_for(self.model, [clips[place] for place in places])


def merged(channels: list[Outcome], nbest: int) -> Outcome:
    """One recording's channels as one result, with the words in the order of their starts."""
    results = [one for one in channels if isinstance(one, Recognition)]
    if len(channels) == 1 or len(results) < len(channels):
        return next((one for one in channels if isinstance(one, HybridError)), channels[0])
    said = sorted((word for one in results for word in one.words), key=lambda word: word.start)
    best: tuple[Alternative, ...] = ()
    for result in results:
        best = words.continued(best, result.alternatives, nbest)
    return Recognition(tuple(said), results[0].end, best)


def _on_channel(outcome: Outcome, channel: int | None) -> Outcome:
    if channel is None or isinstance(outcome, HybridError):
        return outcome
    said = tuple(dataclasses.replace(word, channel=channel) for word in outcome.words)
    return dataclasses.replace(outcome, words=said)
