"""The training utterances: this process's share of their features, and which are held out."""

import collections
import hashlib
import random
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hybrid.data.store import Store
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError
from hybrid.features.frontend import FrontEnd
from hybrid.progress import log, track
from hybrid.tensors import batches_by_length, send
from hybrid.training import distributed

BATCH_FRAMES = {"cpu": 6000, "gpu": 60_000}
LEAST_SPEAKERS = 8
LEAST_HELD_OUT, MOST_HELD_OUT = 5, 2000
MOST_HELD_OUT_FRAMES = 90_000  # a quarter of an hour is enough to tune on


class Item(NamedTuple):
    """What every process knows of a training utterance."""

    utterance: Utterance
    words: tuple[str, ...]
    frames: int
    speech: tuple[int, int]  # its first frame, and the one after its last
    fingerprint: str
    first_frame: float = 0.0  # seconds into the file
    hop: float = 0.01
    hertz: float = 0.0  # how high its sound reaches
    copy_of: str = ""  # the fingerprint of the recording, if this is a changed copy
    is_made_up: bool = False


class Batch(NamedTuple):
    numbers: list[int]
    frames: Tensor  # [B, T, D]
    lengths: Tensor


class Dataset:
    """Utterances are known by number. `own` are those whose features this process holds."""

    def __init__(self, items: dict[int, Item], raw: dict[str, Store]) -> None:
        self.items = items
        self._raw = raw
        self.held_out: set[int] = set()
        self.left_out = collections.Counter[str]()  # words, by the reason
        self._derived: dict[str, tuple[FrontEnd, Store]] = {}

    def real_items(self) -> dict[int, Item]:
        """Without the changed copies and the made-up ones."""
        return {n: item for n, item in self.items.items() if not (item.copy_of or item.is_made_up)}

    @property
    def words(self) -> int:
        return sum(len(item.words) for item in self.real_items().values())

    def raw(self, front_end: FrontEnd) -> Store:
        return self._raw[front_end.analysis_name]

    def of_spans(self, items: list[Item], spans: list[tuple[int, int, int]]) -> "Dataset":
        """Other items, each made of the frames that its span gives as number, start and stop."""
        stores = {name: store.of_spans(spans) for name, store in self._raw.items()}
        data = Dataset(dict(enumerate(items)), stores)
        data.left_out.update(self.left_out)
        data.left_out["that do not match the audio"] += self.words - data.words
        return data

    def holds(self, number: int) -> bool:
        return any(number in store for store in self._raw.values())

    def own(self, held_out: bool | None = False) -> list[int]:
        """This process's training utterances, its held-out ones, or with None both."""
        return [
            number
            for number in self.items
            if self.holds(number) and held_out in (None, number in self.held_out)
        ]

    def frames_in(self, numbers: Iterable[int]) -> int:
        return sum(self.items[number].frames for number in numbers)

    def training_frames(self) -> int:
        return self.frames_in(self.items.keys() - self.held_out)

    def shortest(self, frames: int) -> set[int]:
        """The shortest training utterances of all processes that make up that many frames."""
        chosen = set()
        for number in sorted(self.items, key=lambda number: self.items[number].frames):
            if frames > 0 and number not in self.held_out:
                chosen.add(number)
                frames -= self.items[number].frames
        return chosen

    def drop_short(self, least_frames: Callable[[tuple[str, ...]], int]) -> None:
        short = [
            number for number, item in self.items.items() if item.frames < least_frames(item.words)
        ]
        before = self.words
        labels = [self.items.pop(number).utterance.label for number in short]
        self.left_out["in recordings that are too short for them"] += before - self.words
        self.skip(labels, "too short for their transcripts")

    def skip(self, labels: list[str], reason: str) -> None:
        if labels:
            log.warning("\n  ".join([f"skipping {len(labels)} recording(s) {reason}:", *labels]))
        if not self.items:
            raise HybridError(
                "every recording is too short for its transcript; check the data, or lower "
                "units.states"
            )

    def hold_out(
        self,
        share: float,
        units_of: Callable[[tuple[str, ...]], set[str]],
        least: int = LEAST_HELD_OUT,
    ) -> None:
        """Whole speakers if there are enough, else utterances. A unit keeps half its takes."""
        groups = collections.defaultdict(list)
        by_speaker = len({item.utterance.speaker for item in self.items.values()}) >= LEAST_SPEAKERS
        originals = {item.fingerprint: number for number, item in self.items.items()}
        for number, item in self.items.items():
            original = originals.get(item.copy_of, number)
            groups[item.utterance.speaker if by_speaker else original].append(number)
        units = {number: units_of(item.words) for number, item in self.items.items()}
        spare = collections.Counter(unit for own in units.values() for unit in own)
        spare = collections.Counter({unit: count // 2 for unit, count in spare.items()})
        share = min(share, MOST_HELD_OUT_FRAMES / self.training_frames())
        wanted = min(share * len(self.items), MOST_HELD_OUT)
        candidates = list(groups.values())
        random.Random(0).shuffle(candidates)
        for numbers in candidates:
            needs = collections.Counter(unit for number in numbers for unit in units[number])
            has_room = (
                len(self.held_out) < wanted and len(self.held_out) + len(numbers) <= 2 * wanted
            )
            if has_room and needs <= spare:
                self.held_out.update(numbers)
                spare -= needs
        if len(self.held_out) < least:
            self.held_out = set()

    def sample_for_checking(self) -> set[int]:
        """Real recordings, evenly spread, and no more than would be held out."""
        real = [number for number, item in self.items.items() if not item.is_made_up]
        return set(real[:: self.frames_in(real) // MOST_HELD_OUT_FRAMES + 1])

    def batches(self, front_end: FrontEnd, numbers: list[int], description: str) -> Iterator[Batch]:
        """Finished features in batches of like length. A process with no share gets none."""
        device = front_end.centre.device
        # Finished, an encoder's frames would take four times the room.
        is_stored = front_end.repeats == 1 or bool(front_end.settings.projected)
        store = self._derive(front_end, "finish") if is_stored else self.raw(front_end)
        for group in track(self._groups(numbers, device), description):
            frames, lengths = (send(part, device) for part in store.stack(group))
            yield Batch(group, frames if is_stored else front_end.finish(frames, lengths), lengths)

    def normalized(self, front_end: FrontEnd) -> Store:
        return self._derive(front_end, "normalize")

    def mean_speech(self, front_end: FrontEnd) -> Tensor:
        """[R] the mean over the utterances of their mean frame of speech."""
        total = torch.zeros(front_end.raw_size, dtype=torch.float64)
        device = front_end.centre.device
        for group in self._groups(self.own(), device):
            raw, lengths = (part.to(device) for part in self.raw(front_end).stack(group))
            total += front_end.speech_mean(raw, lengths).double().sum(0).cpu()
        return distributed.summed(total) / len(self.items)

    def identity(self) -> list[tuple[str, str]]:
        """A short hash of each utterance's sound, words and speaker, with its name."""
        found = []
        for item in self.items.values():
            described = repr((item.fingerprint, item.words, item.utterance.speaker)).encode()
            found.append((hashlib.sha256(described).hexdigest()[:12], item.utterance.label))
        return found

    def _derive(self, front_end: FrontEnd, method: str) -> Store:
        """The raw frames after a method of the front end, kept until another front end asks."""
        if front_end.only_normalizes:
            method = "normalize"
        if method == "normalize" and front_end.settings.normalize == "none":
            return self.raw(front_end)
        if method not in self._derived or self._derived[method][0] is not front_end:
            self._derived.pop(method, None)
            store = Store()
            device = front_end.centre.device
            # All at once, so that rounding does not depend on which were asked for first.
            for group in self._groups(self.own(held_out=None), device):
                raw, lengths = (part.to(device) for part in self.raw(front_end).stack(group))
                rows = getattr(front_end, method)(raw, lengths).cpu()
                for number, row in zip(group, rows, strict=True):
                    store[number] = row[: self.items[number].frames]
            self._derived[method] = front_end, store
        return self._derived[method][1]

    def _groups(self, numbers: list[int], device: torch.device) -> list[list[int]]:
        sizes = {number: self.items[number].frames for number in numbers}
        return batches_by_length(sizes, BATCH_FRAMES["cpu" if device.type == "cpu" else "gpu"])
