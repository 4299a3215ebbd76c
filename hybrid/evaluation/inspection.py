"""All of a corpus's problems, in one pass."""

import collections
from typing import NamedTuple

import numpy as np

from hybrid.data.audio import overshoot
from hybrid.data.corpora.detection import Corpus, unread_message
from hybrid.data.signals import fingerprint, read_signal, seconds_of
from hybrid.data.utterance import Signal, Utterance
from hybrid.decoding.configure import with_guesses
from hybrid.errors import HybridError
from hybrid.language.lexicon import Lexicon
from hybrid.language.text import words_of
from hybrid.progress import some_of, track
from hybrid.settings import Settings
from hybrid.training.corpus import inventory

SILENT_SPAN = 2e-4  # a few steps of 16-bit audio
CLIPPED_SHARE = 0.005
SECONDS_PER_WORD, SECONDS_PER_PHONE = 0.1, 0.03


class Problem(NamedTuple):
    kind: str
    message: str  # with the fix


class Findings(NamedTuple):
    problems: list[Problem]
    seconds: float


def inspect(corpus: Corpus, given: Lexicon | None, language: str = "") -> Findings:
    """Words that the lexicon lacks are guessed, as training would, and listed in a warning."""
    utterances = inventory.as_said(corpus.utterances, given, language)
    if given:
        given = with_guesses(given, inventory.word_counts(utterances), None, Settings())
    lexicon = inventory.corpus_lexicon("phones" if given else "words", utterances, given)
    faults = inventory.transcript_faults(utterances, lexicon).values()
    unheard = inventory.unheard_phones(utterances, lexicon)
    problems = [Problem("transcript", message) for message in (*faults, *unheard)]
    if corpus.unread:
        problems.append(Problem("unread", unread_message(corpus)))
    first_with = dict[str, Utterance]()
    by_rate = collections.defaultdict(list)
    total = 0.0
    for utterance in track(utterances, "checking"):
        try:
            signal = read_signal(utterance)
        except HybridError as error:
            problems.append(Problem("unreadable", str(error)))
            continue
        total += seconds_of(signal)
        rate = f"{signal.rate} Hz" if signal.rate else f"{signal.values.shape[1]} features"
        by_rate[rate].append(utterance.label)
        own = _length_problems(signal, utterance, lexicon if given else None)
        own += _level_problems(signal)
        if message := overshoot(
            utterance.label, utterance.end, utterance.start + seconds_of(signal)
        ):
            problems.append(Problem("cut short", message))
        if (first := first_with.setdefault(fingerprint(signal), utterance)) is not utterance:
            own.append(Problem("duplicate", f"has the same sound as {first.label}; remove one"))
        problems += [Problem(kind, f"{utterance.label} {message}") for kind, message in own]
    usual, *others = sorted(by_rate, key=lambda rate: -len(by_rate[rate])) or [""]
    for rate in others:
        message = (
            f"most files have {usual}, but these have {rate}: {some_of(by_rate[rate], 5)}; "
            "training uses the rate of most of the speech, unless features.sample_rate is set"
        )
        problems.append(Problem("mixed rates", message))
    return Findings(sorted(problems, key=lambda problem: problem.kind), total)


def _length_problems(signal: Signal, utterance: Utterance, phones: Lexicon | None) -> list[Problem]:
    words = words_of(utterance.text)
    seconds = seconds_of(signal)
    least = SECONDS_PER_WORD * len(words)
    if phones:
        counts = (min(map(len, phones.lookup(word)), default=0) for word in words)
        least = SECONDS_PER_PHONE * sum(counts)
    if seconds >= max(least, SECONDS_PER_PHONE):
        return []
    return [
        Problem("too short", f"lasts {seconds:.3f} s, for {len(words)} word(s); record it again")
    ]


def _level_problems(signal: Signal) -> list[Problem]:
    if not signal.rate or not len(signal.values):
        return []
    if np.ptp(signal.values) < SILENT_SPAN:
        return [Problem("silent", "is silent; check the microphone, or remove it")]
    # Clipping shows as flat tops, even if the recording was made quieter afterwards.
    at_peak = np.abs(signal.values) >= 0.999 * np.abs(signal.values).max()
    flat = np.mean(at_peak[1:] & at_peak[:-1])
    message = f"is clipped in {flat:.1%} of its samples; record it at a lower level"
    return [Problem("clipped", message)] if flat > CLIPPED_SHARE else []
