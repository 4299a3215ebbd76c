"""All of a corpus's problems, in one pass."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybrid.data.signals import FEATURE_FRAMES_PER_SECOND, fingerprint, read_signal
from hybrid.data.utterance import Signal, Utterance
from hybrid.errors import HybridError
from hybrid.language.lexicon import Lexicon
from hybrid.language.text import words_of
from hybrid.progress import some_of, track
from hybrid.training.corpus import inventory

SILENT_SPAN = 2e-4  # a few steps of 16-bit audio
CLIPPED_SHARE = 0.005
SECONDS_PER_WORD, SECONDS_PER_PHONE = 0.1, 0.03


class Findings(NamedTuple):
    problems: list[tuple[str, str]]  # the kind, and a message with the fix
    seconds: float


def inspect(utterances: Sequence[Utterance], given: Lexicon | None) -> Findings:
    lexicon = inventory.corpus_lexicon("phones" if given else "words", utterances, given)
    problems = [
        ("transcript", problem) for problem in inventory.transcript_problems(utterances, lexicon)
    ]
    first_with, by_rate, total = dict[str, Utterance](), collections.defaultdict(list), 0.0
    for utterance in track(utterances, "checking"):
        try:
            signal = read_signal(utterance)
        except HybridError as error:
            problems.append(("unreadable", str(error)))
            continue
        seconds = len(signal.values) / (signal.rate or FEATURE_FRAMES_PER_SECOND)
        total += seconds
        by_rate[
            f"{signal.rate} Hz" if signal.rate else f"{signal.values.shape[1]} features"
        ].append(utterance.label)
        words = words_of(utterance.text)
        phones = sum(min(map(len, lexicon.lookup(word)), default=0) for word in words)
        if seconds < max(
            SECONDS_PER_PHONE * phones if given else SECONDS_PER_WORD * len(words), 0.03
        ):
            problems.append(
                (
                    "too short",
                    f"{utterance.label} lasts {seconds:.3f} s, for {len(words)} word(s); record it "
                    "again",
                )
            )
        problems += [
            (kind, f"{utterance.label} {message}") for kind, message in _level_problems(signal)
        ]
        if (first := first_with.setdefault(fingerprint(signal), utterance)) is not utterance:
            problems.append(
                ("duplicate", f"{utterance.label} has the same sound as {first.label}; remove one")
            )
    usual, *others = sorted(by_rate, key=lambda rate: -len(by_rate[rate])) or [""]
    for rate in others:
        problems.append(
            (
                "mixed rates",
                f"most files have {usual}, but these have {rate}: {some_of(by_rate[rate], 5)}; "
                "training uses the lowest rate unless features.sample_rate is set",
            )
        )
    return Findings(sorted(problems, key=lambda problem: problem[0]), total)


def _level_problems(signal: Signal) -> list[tuple[str, str]]:
    if not signal.rate or not len(signal.values):
        return []
    if np.ptp(signal.values) < SILENT_SPAN:
        return [("silent", "is silent; check the microphone, or remove it")]
    # Clipping shows as flat tops, even if the recording was made quieter afterwards.
    at_peak = np.abs(signal.values) >= 0.999 * np.abs(signal.values).max()
    flat = np.mean(at_peak[1:] & at_peak[:-1])
    return (
        [("clipped", f"is clipped in {flat:.1%} of its samples; record it at a lower level")]
        if flat > CLIPPED_SHARE
        else []
    )
