"""Recognising recordings: short ones in batches, and long ones a stretch at a time."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.data.audio import Stream
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError
from hybrid.memory import release_freed_memory
from hybrid.models.model import Model
from hybrid.progress import log, some_of, track
from hybrid.recognition import confidence, rejection
from hybrid.recognition.confidence import Clock
from hybrid.recognition.decoder import Decoder, Path
from hybrid.recognition.one_word import chance_of_one_word
from hybrid.recognition.recordings import Recording, TooShort, analyze, convert, with_pauses
from hybrid.recognition.results import Alternative, Recognition, Word
from hybrid.recognition.silence import digital_silence
from hybrid.recognition.tape import Tape, short_or_stream
from hybrid.tensors import batches_by_length, stack

BATCH_FRAMES, BATCH_CELLS = 4096, 2**23
GROUP_SECONDS = 300
# A long recording is cut at its clearest pause between these lengths, in frames.
LEAST_STRETCH, MOST_STRETCH, PAUSE_FRAMES = 1200, 3000, 30
STRETCHES_AT_ONCE = 8  # the rescorer reads its weights once for a word of each
NARROW_SHARE = 0.7  # of the band that a model was trained on
Outcome = Recognition | HybridError


class _Waiting(NamedTuple):
    utterance: Utterance
    recording: Recording | Outcome


def recognize_each(
    decoder: Decoder, utterances: Sequence[Utterance], nbest: int
) -> Iterator[Outcome]:
    """In order, a result for each utterance or the reason that it has none."""
    group, seconds, narrow = list[_Waiting](), 0.0, list[str]()
    model = decoder.model
    for utterance in track(utterances, "recognising"):
        found: Recording | Outcome
        try:
            source = short_or_stream(utterance)
            if isinstance(source, Stream):
                tape = Tape([model.front_end], utterance, source)
                recording, found = tape.recording, _recognize_long(decoder, utterance, tape, nbest)
            else:
                found = recording = convert(model.front_end, utterance, source)
            seconds += recording.end - recording.start
            narrow += [utterance.label] * is_too_narrow(model, recording)
        except HybridError as error:
            found = error
        group.append(_Waiting(utterance, found))
        if seconds > GROUP_SECONDS:
            yield from _recognize_group(decoder, group, nbest)
            group, seconds = [], 0.0
    warn_of_narrow_band(model, narrow)
    yield from _recognize_group(decoder, group, nbest)


def merged(channels: list[Outcome], nbest: int) -> Outcome:
    """One recording's channels as one result, with the words in the order of their starts."""
    results = [one for one in channels if isinstance(one, Recognition)]
    if len(channels) == 1 or len(results) < len(channels):
        return next((one for one in channels if isinstance(one, HybridError)), channels[0])
    words = sorted((word for one in results for word in one.words), key=lambda word: word.start)
    best = [Alternative("", 0.0)]
    for result in results:
        best = _continued(best, result.alternatives or [Alternative("", 0.0)], nbest)
    return Recognition(tuple(words), results[0].end, tuple(best))


def is_too_narrow(model: Model, recording: Recording) -> bool:
    if model.front_end.settings.mask_missing or recording.silent:
        return False
    return recording.hertz < NARROW_SHARE * _trained_hertz(model)


def warn_of_narrow_band(model: Model, labels: list[str]) -> None:
    if labels:
        log.warning(
            f"{some_of(labels, 5)}: the sound is narrow-band, as from a telephone, while the model "
            f"learned from sound up to {_trained_hertz(model):.0f} Hz, so expect more errors; use "
            "a wider recording, or a model trained for this band"
        )


def _trained_hertz(model: Model) -> float:
    return min(float(model.tables.get("hertz", torch.inf)), model.front_end.rate / 2)


def features_of(model: Model, recordings: Sequence[Recording]) -> tuple[Tensor, Tensor]:
    raw, lengths = (part.to(model.device) for part in stack([one.values for one in recordings]))
    return model.front_end.finish(raw, lengths), lengths


@torch.no_grad()
def _recognize_group(decoder: Decoder, group: list[_Waiting], nbest: int) -> list[Outcome]:
    model, results, usable = decoder.model, dict[int, Outcome](), dict[int, Recording]()
    for place, (_, recording) in enumerate(group):
        if not isinstance(recording, Recording):
            results[place] = recording
        elif recording.silent:
            results[place] = Recognition((), recording.end)
        elif model.emission.needs_pauses:
            usable[place] = with_pauses(model.front_end, recording)
        else:
            usable[place] = recording
    usable = dict(
        zip(usable, analyze(model.front_end, list(usable.values()), model.cache), strict=True)
    )
    sizes = {place: len(recording.values) for place, recording in usable.items()}
    most = min(BATCH_FRAMES * model.emission.stride, BATCH_CELLS // model.emission.count)
    for batch in batches_by_length(sizes, most):
        frames, lengths = features_of(model, [usable[place] for place in batch])
        raw = stack([usable[place].values for place in batch])[0]
        scores, paths = decoder.decode(frames, lengths, digital_silence(model, raw))
        evidence = confidence.evidence_along(model, paths, scores)
        for row, (place, path) in enumerate(zip(batch, paths, strict=True)):
            recording, table = usable[place], scores[row, : model.emission.rows(sizes[place])]
            if path is None:
                results[place] = no_path(model, group[place].utterance.label)
                continue
            clock = recording.clock(model.emission.stride)
            words = words_on(decoder, path, evidence[row], clock, table, frames[row])
            others = alternatives(decoder, table, nbest)
            results[place] = Recognition(
                _as_from(words, group[place].utterance), recording.end, others
            )
    return [results[place] for place in range(len(group))]


def no_path(model: Model, label: str) -> TooShort:
    cause = "too short" if model.settings.timing.durations == "none" else "too short or too long"
    return TooShort(
        f"{label} is {cause} for anything that the model can recognise; check the recording"
    )


def words_on(
    decoder: Decoder,
    path: Path,
    evidence: np.ndarray,
    clock: Clock,
    scores: Tensor,
    frames: Tensor | None,
) -> list[Word]:
    """With their final confidences, and less those that are rejected."""
    model = decoder.model
    words = confidence.timed_words(model, path, evidence, clock)
    chances = [word.confidence for word in words]
    if words and path.margins is not None:
        chances = confidence.chances_of_being_right(model, words, path.margins).tolist()
    elif words and model.grammar == "word":
        chances = [chances[0] * chance_of_one_word(decoder, path, scores)]
    words = [
        dataclasses.replace(word, confidence=chance)
        for word, chance in zip(words, chances, strict=True)
    ]
    return rejection.kept_words(model, words, path, scores, frames)


def alternatives(decoder: Decoder, scores: Tensor, count: int) -> tuple[Alternative, ...]:
    if count < 0:
        raise HybridError(f"nbest must be at least 1; got {count}")
    found = decoder.alternatives(scores, count) if count else []
    spelling = decoder.model.spelling
    return tuple(Alternative(" ".join(map(spelling, words)), score) for words, score in found)


def _as_from(words: list[Word], utterance: Utterance) -> tuple[Word, ...]:
    if utterance.channel is None:
        return tuple(words)
    return tuple(dataclasses.replace(word, channel=utterance.channel) for word in words)


@torch.no_grad()
def _recognize_long(decoder: Decoder, utterance: Utterance, tape: Tape, nbest: int) -> Recognition:
    model, words, best = decoder.model, list[Word](), [Alternative("", 0.0)]
    if tape.recording.silent:
        return Recognition((), tape.recording.end)
    stride = model.emission.stride
    for stretches in _stretches(model, tape):
        scores, rows = stack([table for _, table in stretches])
        paths = decoder.search(scores, rows)
        evidence = confidence.evidence_along(model, paths, scores)
        del scores  # or this copy would still be held while the next stretches are scored
        for (start, table), path, own in zip(stretches, paths, evidence, strict=True):
            if path is None:
                raise no_path(model, utterance.label)
            span = start * stride, min((start + len(table)) * stride, tape.frames)
            frames = tape.features(model.front_end, *span)[0] if "speech" in model.tables else None
            clock = tape.recording.clock(stride).later(start)
            words += words_on(decoder, path, own, clock, table, frames)
            best = _continued(best, alternatives(decoder, table, nbest), nbest)
        release_freed_memory()
    return Recognition(_as_from(words, utterance), tape.recording.end, tuple(best))


def _continued(
    texts: list[Alternative], endings: Sequence[Alternative], count: int
) -> list[Alternative]:
    scores: dict[str, float] = {}
    for score, text in sorted(
        (one.score + end.score, f"{one.text} {end.text}".strip())
        for one in texts
        for end in endings
    ):
        scores[text] = score
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    return [Alternative(text, scores[text]) for text in ranked[:count]]


def _stretches(model: Model, tape: Tape) -> Iterator[list[tuple[int, Tensor]]]:
    """A few stretches at a time, each as its first row and its scores."""
    stride, total = model.emission.stride, model.emission.rows(tape.frames)
    if rejection.is_closed(model):  # its sentence spans the whole recording
        yield [(0, tape.scores(model, 0, total))]
        return
    most, step = MOST_STRETCH // stride, STRETCHES_AT_ONCE * MOST_STRETCH // stride // 2
    waiting, start = tape.scores(model, 0, 0), 0
    for first in track(range(0, total, step), "recognising"):
        stop, ready = min(first + step, total), []
        waiting = torch.cat([waiting, tape.scores(model, first, stop)])
        release_freed_memory()
        while len(waiting) > most + LEAST_STRETCH // stride or (stop == total and len(waiting)):
            is_last = len(waiting) <= most + LEAST_STRETCH // stride
            length = len(waiting) if is_last else _clearest_pause(model, waiting[:most])
            ready.append((start, waiting[:length]))
            waiting, start = waiting[length:], start + length
        yield from [ready] if ready else []


def _clearest_pause(model: Model, scores: Tensor) -> int:
    stride, states = model.emission.stride, model.units.sizes[0]
    if model.units.silence_column is None:
        return len(scores)
    odds = scores[:, :states].amax(1) - scores[:, states:].amax(1)
    width, least = max(PAUSE_FRAMES // stride, 1), LEAST_STRETCH // stride
    means = functional.avg_pool1d(odds[None, least:], width, 1)[0]
    return least + int(means.argmax()) + width // 2
