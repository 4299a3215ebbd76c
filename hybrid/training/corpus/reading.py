"""From files to stored features. Each recording is decoded once, and no stage goes back to it."""

import itertools
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybrid.data.signals import fingerprint, peek, read_signal, seconds_of
from hybrid.data.store import NoRoom, Store
from hybrid.data.utterance import Signal, Utterance
from hybrid.errors import MOST_LISTED, HybridError, TooShort, refuse
from hybrid.features.cache import FeatureCache
from hybrid.features.copies import changed_copy, speed_of
from hybrid.features.endpoints import speech_span
from hybrid.features.frontend import HIGHEST_USUAL_RATE, FrontEnd
from hybrid.language.text import words_of
from hybrid.progress import log, track
from hybrid.recognition.recordings import Recording, analyze, convert, with_pauses
from hybrid.settings import Settings
from hybrid.tensors import batches_by_length
from hybrid.training import distributed
from hybrid.training.corpus.dataset import Dataset, Item

# Unless told otherwise, training goes on without this share of a corpus of sentences.
SKIPPED_SHARE = 0.05
ENCODED_FRAMES = 12_000  # of recordings that go to an encoder together
CARD_FRAMES = 120_000  # and to a card
READERS = 8  # threads that decode files for a card
HALF_BYTES = 2


class Outline(NamedTuple):
    """What the settings must know of a corpus before its features are made."""

    rate: int | None  # that most of the audio reaches; None for features
    narrow_share: float  # of the audio, that has a lower rate than a model would work at
    hours: float
    feature_size: int
    period: float | None  # of features, where their files say


class _Glance(NamedTuple):
    rate: int
    seconds: float
    width: int
    period: float | None


class _Take(NamedTuple):
    """A recording, or a changed copy of it, before analysis."""

    number: int  # its place, plus the number of utterances for each copy
    fingerprint: str
    copy_of: str
    recording: Recording


class Reading:
    """This process's share of a corpus. `faults` says, by place, what ails a transcript."""

    def __init__(self, utterances: Sequence[Utterance], faults: Mapping[int, str]) -> None:
        self.utterances = utterances
        self._faults = dict(faults)
        self._failures: dict[int, str] = {}
        self._glances: dict[int, _Glance] = {}
        self._decoded = Store()  # those whose header does not tell enough
        for place in track(
            range(distributed.rank(), len(utterances), distributed.size()), "checking"
        ):
            try:
                self._glances[place] = self._glance(place)
            except NoRoom:
                raise
            except HybridError as error:
                self._fail(place, error)

    def outline(self, notes: Sequence[str] = ()) -> Outline:
        """`notes` join the report if the corpus is refused."""
        self._notes = notes
        glances = [
            glance for _, glance in sorted(distributed.gathered(list(self._glances.items())))
        ]
        if not glances:
            self._settle(may_skip=False, enough=False)
        hours = round(sum(glance.seconds for glance in glances) / 3600, 4)
        return Outline(*_usual_rate(glances), hours, glances[0].width, glances[0].period)

    def dataset(
        self,
        front_ends: Sequence[FrontEnd],
        settings: Settings,
        cache: Path | None,
        pauses: bool = False,
    ) -> Dataset:
        """The raw frames of each front end. All that is wrong is reported at once.

        With `pauses`, a closely cut recording gets one at each end.
        """
        by_name = {front_end.analysis_name: front_end for front_end in front_ends}
        stores = {name: Store(front_end.repeats) for name, front_end in by_name.items()}
        copies = settings.encoder.copies * (settings.augment.enabled and "encoder" in by_name)
        if "encoder" in by_name:
            self._check_room(by_name["encoder"], 1 + copies)
        kept = FeatureCache(cache) if cache else None
        items = []
        short = list[str]()
        on_card = not front_ends[0].centre.is_cpu

        def takes_of(place: int) -> list[_Take]:
            return self._takes(place, front_ends[0], settings, copies, pauses, short)

        together = CARD_FRAMES if on_card else ENCODED_FRAMES * ("encoder" in by_name)
        for group in track(self._groups(together), "features"):
            with ThreadPoolExecutor(READERS) as pool:
                takes = list(itertools.chain(*(pool.map if on_card else map)(takes_of, group)))
            recordings = [take.recording for take in takes]
            analyses = [analyze(one, recordings, kept) for one in by_name.values()]
            for take, *analysed in zip(takes, *analyses, strict=True):
                for store, recording in zip(stores.values(), analysed, strict=True):
                    store[take.number] = recording.values
                items.append((self._item(take, analysed[0], front_ends[0]), take.number))
        self._decoded = Store()
        items = distributed.gathered(items)
        self._settle(settings.training.skip_unreadable, enough=bool(items))
        # An order that depends on the content alone, so that the rows' order changes nothing.
        items.sort(key=lambda entry: (entry[0].words, entry[0].fingerprint, entry[1]))
        for store in stores.values():
            store.renumber({place: number for number, (_, place) in enumerate(items)})
        # The items have travelled between processes without their utterances.
        listed = [item._replace(utterance=self._utterance(number)) for item, number in items]
        data = Dataset(dict(enumerate(listed)), stores)
        given = sum(len(words_of(one.text)) for one in self.utterances)
        data.left_out["in recordings or transcripts that cannot be used"] = given - data.words
        data.skip(sorted(distributed.gathered(short)), "too short for their transcripts")
        return data

    def _groups(self, together: int) -> list[list[int]]:
        """Alone, a recording's frames are the same to the bit whatever the order of the rows."""
        frames = {place: round(100 * glance.seconds) for place, glance in self._glances.items()}
        return batches_by_length(frames, together) if together else [[one] for one in frames]

    def _check_room(self, front_end: FrontEnd, versions: int) -> None:
        seconds = versions * sum(glance.seconds for glance in self._glances.values())
        needed = seconds * 100 / front_end.repeats * front_end.raw_size * HALF_BYTES
        folder = tempfile.gettempdir()
        said = f"the encoder's features will take {needed / 1e9:.2f} GB in {folder}"
        if needed > shutil.disk_usage(folder).free:
            raise NoRoom(f"{said}, which has less free; set TMPDIR to a larger disk")
        log.info(said)

    def _takes(
        self,
        place: int,
        front_end: FrontEnd,
        settings: Settings,
        copies: int,
        pauses: bool,
        short: list[str],
    ) -> list[_Take]:
        """The recording and its changed copies. One that is too short joins `short`."""
        utterance = self.utterances[place]
        try:
            signal = self._signal(place)
            recording = convert(front_end, utterance, signal)
        except TooShort:
            short.append(utterance.label)
            return []
        except HybridError as error:
            self._fail(place, error)
            return []
        key = fingerprint(signal)
        takes = [_Take(place, key, "", with_pauses(front_end, recording) if pauses else recording)]
        for copy in range(1, 1 + copies * (len(recording.values) > 2 * front_end.window)):
            samples = changed_copy(
                front_end, settings.augment, recording.values, copy, int(key, 16)
            )
            changed = recording._replace(values=samples, hop=recording.hop * speed_of(copy))
            takes.append(_Take(place + copy * len(self.utterances), f"{key}-{copy}", key, changed))
        return [] if place in self._faults else takes

    def _utterance(self, number: int) -> Utterance:
        return self.utterances[number % len(self.utterances)]

    def _item(self, take: _Take, recording: Recording, front_end: FrontEnd) -> Item:
        raw = recording.values
        return Item(
            Utterance(Path()),
            words_of(self._utterance(take.number).text),
            len(raw),
            speech_span(raw.logsumexp(1)) if front_end.is_mel else (0, len(raw)),
            take.fingerprint,
            recording.first_frame,
            recording.hop,
            recording.hertz,
            take.copy_of,
        )

    def _glance(self, place: int) -> _Glance:
        utterance = self.utterances[place]
        if header := peek(utterance):
            return _Glance(header.rate, header.seconds, 0, None)
        signal = read_signal(utterance)
        if utterance.signal is None:
            self._decoded[place] = signal.values
        return _Glance(signal.rate, seconds_of(signal), signal.values.shape[-1], signal.period)

    def _signal(self, place: int) -> Signal:
        if place not in self._decoded:
            return read_signal(self.utterances[place])
        glance = self._glances[place]
        return Signal(self._decoded[place].numpy(), glance.rate, glance.period)

    def _fail(self, place: int, error: HybridError) -> None:
        origin = self.utterances[place].origin
        self._failures[place] = f"{error} ({origin})" if origin else str(error)

    def _settle(self, may_skip: bool | None, enough: bool) -> None:
        """Skip the bad utterances or refuse them, alike in every process."""
        failures = dict(sorted(distributed.gathered(list(self._failures.items()))))
        bad = len({*self._faults, *failures})
        problems = [*self._faults.values(), *failures.values()]
        if len(problems) > MOST_LISTED:
            more = len(problems) - MOST_LISTED
            problems[MOST_LISTED:] = [f"and {more} more, which `hybrid check` lists"]
        if may_skip is None:
            has_sentences = any(len(words_of(one.text)) > 1 for one in self.utterances)
            may_skip = has_sentences and bad <= SKIPPED_SHARE * len(self.utterances)
        if bad and may_skip and enough:
            log.warning(
                "\n  ".join([f"skipping {bad} recording(s) that cannot be used:", *problems])
            )
        elif bad:
            hint = "to train without these recordings, add --set training.skip_unreadable=true"
            refuse("the training data has problems", [*problems, *self._notes, hint])


def _usual_rate(glances: list[_Glance]) -> tuple[int | None, float]:
    """The highest rate that half of the speech reaches, and the share that a model finds narrow."""
    audio = sorted((glance for glance in glances if glance.rate), reverse=True)
    if not audio:
        return None, 0.0
    seconds = np.cumsum([glance.seconds + 1e-9 for glance in audio])
    rate = audio[seconds.searchsorted(seconds[-1] / 2)].rate
    narrow = sum(one.seconds for one in audio if one.rate < min(rate, HIGHEST_USUAL_RATE))
    return rate, narrow / seconds[-1]
