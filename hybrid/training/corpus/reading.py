"""From files to stored features. Each recording is decoded once, and no stage goes back to it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybrid.data.signals import fingerprint, peek, read_signal, seconds_of
from hybrid.data.store import NoRoom, Store
from hybrid.data.utterance import Signal, Utterance
from hybrid.errors import MOST_LISTED, HybridError, refuse
from hybrid.features.endpoints import speech_span
from hybrid.features.frontend import HIGHEST_USUAL_RATE, FrontEnd
from hybrid.language.text import words_of
from hybrid.progress import log, track
from hybrid.recognition.recordings import Recording, TooShort, analyze, convert, with_pauses
from hybrid.training import distributed
from hybrid.training.corpus.dataset import Dataset, Item
from hybrid.training.corpus.feature_cache import FeatureCache

# Unless told otherwise, training goes on without this share of a corpus of sentences.
SKIPPED_SHARE = 0.05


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


class Reading:
    """This process's share of a corpus. `faults` says, by place, what ails a transcript."""

    def __init__(self, utterances: Sequence[Utterance], faults: Mapping[int, str]) -> None:
        self.utterances, self._faults = utterances, dict(faults)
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
        may_skip: bool | None,
        cache: Path | None,
        pauses: bool = False,
    ) -> Dataset:
        """The raw frames of each front end. All that is wrong is reported at once.

        With `pauses`, a closely cut recording gets one at each end.
        """
        by_name = {front_end.analysis_name: front_end for front_end in front_ends}
        stores, items, short = {name: Store() for name in by_name}, [], []
        kept = FeatureCache(cache)
        for place in track(list(self._glances), "features"):
            utterance = self.utterances[place]
            try:
                signal = self._signal(place)
                key = fingerprint(signal)
                recordings = [
                    _analyzed(one, utterance, signal, key, kept, pauses) for one in by_name.values()
                ]
            except TooShort:
                short.append(utterance.label)
            except HybridError as error:
                self._fail(place, error)
            else:
                for store, recording in zip(stores.values(), recordings, strict=True):
                    store[place] = recording.values
                if place not in self._faults:
                    items.append((_item(utterance, recordings[0], front_ends[0], key), place))
        self._decoded = Store()
        items = distributed.gathered(items)
        self._settle(may_skip, enough=bool(items))
        # An order that depends on the content alone, so that the rows' order changes nothing.
        items.sort(key=lambda entry: (entry[0].words, entry[0].fingerprint, entry[1]))
        for store in stores.values():
            store.renumber({place: number for number, (_, place) in enumerate(items)})
        # The items have travelled between processes without their utterances.
        listed = [item._replace(utterance=self.utterances[place]) for item, place in items]
        data = Dataset(dict(enumerate(listed)), stores)
        data.skip(distributed.gathered(short), "too short for their transcripts")
        return data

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


def _item(utterance: Utterance, recording: Recording, front_end: FrontEnd, key: str) -> Item:
    raw = recording.values
    speech = speech_span(raw.logsumexp(1)) if front_end.is_mel else (0, len(raw))
    nameless = Utterance(Path())
    return Item(
        nameless,
        words_of(utterance.text),
        len(raw),
        speech,
        key,
        recording.first_frame,
        recording.hop,
        recording.hertz,
    )


def _analyzed(
    front_end: FrontEnd,
    utterance: Utterance,
    signal: Signal,
    key: str,
    cache: FeatureCache,
    pauses: bool,
) -> Recording:
    """The first half of the front end."""
    recording = convert(front_end, utterance, signal)
    if pauses:
        recording, key = with_pauses(front_end, recording), f"{key}-paused"
    if signal.rate == 0:
        return recording
    raw = cache.get(front_end, key, lambda: analyze(front_end, [recording])[0].values)
    return recording._replace(values=raw)
