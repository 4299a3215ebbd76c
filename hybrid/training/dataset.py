"""The training utterances: this process's share of their features, and which are held out."""

import collections
import hashlib
import random
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from hybrid.data.signals import read_signal
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, refuse
from hybrid.features.endpoints import speech_span
from hybrid.features.frontend import FrontEnd
from hybrid.graph.text import words_of
from hybrid.models.recordings import TooShort
from hybrid.progress import log, track
from hybrid.tensors import batches_by_length
from hybrid.training import parallel
from hybrid.training.store import Store, fingerprint, raw_frames

BATCH_FRAMES = {"cpu": 6000, "gpu": 60_000}
LEAST_SPEAKERS = 8
LEAST_HELD_OUT, MOST_HELD_OUT = 5, 2000


class Item(NamedTuple):
    """What every process knows of a training utterance."""

    utterance: Utterance
    words: tuple[str, ...]
    frames: int
    speech: tuple[int, int]  # its first frame, and the one after its last
    fingerprint: str


class Batch(NamedTuple):
    numbers: list[int]
    frames: Tensor  # [B, T, D]
    lengths: Tensor


class Survey(NamedTuple):
    """The readable utterances in an order that depends on their content alone."""

    utterances: list[Utterance]
    fingerprints: list[str]
    rates: list[int]  # of the audio; empty for features
    feature_size: int


def survey(
    utterances: Sequence[Utterance], skip_unreadable: bool, other_problems: Sequence[str] = ()
) -> Survey:
    """Open every file, and report all that is wrong at once, before any training."""
    found, failures = [], []
    for number in track(range(parallel.rank(), len(utterances), parallel.size()), "checking"):
        try:
            signal = read_signal(utterances[number])
            key = words_of(utterances[number].text), fingerprint(signal)
            found.append((key, number, signal.rate, signal.values.shape[-1]))
        except HybridError as error:
            origin = utterances[number].origin
            failures.append(f"{error} ({origin})" if origin else str(error))
    found, failures = sorted(parallel.gathered(found)), parallel.gathered(failures)
    if failures and skip_unreadable and found:
        log.warning("\n  ".join(["skipping files that cannot be read:", *failures]))
    elif failures:
        other_problems = [
            *other_problems,
            *failures,
            "to train without unreadable files, add --set training.skip_unreadable=true",
        ]
    refuse("the training data has problems", other_problems)
    return Survey(
        [utterances[number] for _, number, _, _ in found],
        [key[1] for key, _, _, _ in found],
        [rate for _, _, rate, _ in found if rate],
        found[0][3],
    )


class Dataset:
    """Utterances are known by number. `own` are those whose features this process holds."""

    def __init__(self, surveyed: Survey, front_end: FrontEnd, cache: Path | None) -> None:
        self.raw, self.items = Store(), dict[int, Item]()
        self.held_out: set[int] = set()
        self._finished = Store()
        self._finished_by: FrontEnd | None = None
        measured, short, problems = [], [], []
        for number in track(
            range(parallel.rank(), len(surveyed.utterances), parallel.size()), "features"
        ):
            utterance = surveyed.utterances[number]
            try:
                self.raw[number] = raw = raw_frames(
                    front_end, utterance, read_signal(utterance), cache
                )
                measured.append(
                    (
                        number,
                        len(raw),
                        speech_span(raw.logsumexp(1)) if front_end.is_mel else (0, len(raw)),
                    )
                )
            except TooShort:
                short.append(utterance.label)
            except HybridError as error:
                problems.append(str(error))
        refuse("the training data has problems", parallel.gathered(problems))
        for number, frames, speech in sorted(parallel.gathered(measured)):
            utterance = surveyed.utterances[number]
            self.items[number] = Item(
                utterance, words_of(utterance.text), frames, speech, surveyed.fingerprints[number]
            )
        self._skip(parallel.gathered(short))

    def own(self, held_out: bool | None = False) -> list[int]:
        """This process's training utterances, its held-out ones, or with None both."""
        return [
            number
            for number in self.items
            if number in self.raw and held_out in (None, number in self.held_out)
        ]

    def training_frames(self) -> int:
        return sum(
            item.frames for number, item in self.items.items() if number not in self.held_out
        )

    def drop_short(self, least_frames: Callable[[tuple[str, ...]], int]) -> None:
        short = [
            number for number, item in self.items.items() if item.frames < least_frames(item.words)
        ]
        self._skip([self.items.pop(number).utterance.label for number in short])

    def hold_out(self, share: float, units_of: Callable[[tuple[str, ...]], set[str]]) -> None:
        """Whole speakers if there are enough, else utterances. A unit keeps half its takes."""
        groups = collections.defaultdict(list)
        by_speaker = len({item.utterance.speaker for item in self.items.values()}) >= LEAST_SPEAKERS
        for number, item in self.items.items():
            groups[item.utterance.speaker if by_speaker else number].append(number)
        units = {number: units_of(item.words) for number, item in self.items.items()}
        spare = collections.Counter(unit for own in units.values() for unit in own)
        spare = collections.Counter({unit: count // 2 for unit, count in spare.items()})
        wanted, candidates = min(share * len(self.items), MOST_HELD_OUT), list(groups.values())
        random.Random(0).shuffle(candidates)
        for numbers in candidates:
            needs = collections.Counter(unit for number in numbers for unit in units[number])
            if (
                len(self.held_out) < wanted
                and len(self.held_out) + len(numbers) <= 2 * wanted
                and needs <= spare
            ):
                self.held_out.update(numbers)
                spare -= needs
        if len(self.held_out) < LEAST_HELD_OUT:
            self.held_out = set()

    def batches(self, front_end: FrontEnd, numbers: list[int], description: str) -> Iterator[Batch]:
        """Finished features in batches of like length. A process with no share gets none."""
        device = front_end.centre.device
        if front_end is not self._finished_by:
            # All at once, so that rounding does not depend on which were asked for first.
            self._finished, self._finished_by = Store(), front_end
            for group in self._groups(self.own(held_out=None), device):
                raw, lengths = self.raw.stack(group)
                finished = front_end.finish(raw.to(device), lengths.to(device)).cpu()
                for number, row in zip(group, finished, strict=True):
                    self._finished[number] = row[: self.items[number].frames]
        for group in track(self._groups(numbers, device), description):
            frames, lengths = self._finished.stack(group)
            yield Batch(group, frames.to(device), lengths.to(device))

    def mean_speech(self, front_end: FrontEnd) -> Tensor:
        """[R] the mean over the utterances of their mean frame of speech."""
        total = torch.zeros(front_end.raw_size, dtype=torch.float64)
        for group in self._groups(self.own(), total.device):
            total += front_end.speech_mean(*self.raw.stack(group)).double().sum(0)
        return parallel.summed(total) / len(self.items)

    def identity(self) -> list[tuple[str, str]]:
        """A short hash of each utterance's sound, words and speaker, with its name."""
        return [
            (
                hashlib.sha256(
                    repr((item.fingerprint, item.words, item.utterance.speaker)).encode()
                ).hexdigest()[:12],
                item.utterance.label,
            )
            for item in self.items.values()
        ]

    def _groups(self, numbers: list[int], device: torch.device) -> list[list[int]]:
        sizes = {number: self.items[number].frames for number in numbers}
        return batches_by_length(sizes, BATCH_FRAMES["cpu" if device.type == "cpu" else "gpu"])

    def _skip(self, labels: list[str]) -> None:
        if labels:
            log.warning(
                "\n  ".join(
                    [
                        f"skipping {len(labels)} recording(s) too short for their transcripts:",
                        *labels,
                    ]
                )
            )
        if not self.items:
            raise HybridError(
                "every recording is too short for its transcript; check the data, or lower "
                "units.states"
            )
