"""Nested parts of a corpus, for curves of errors against the amount of speech."""

import collections
import hashlib
import heapq
from collections.abc import Sequence

from hybrid.data.signals import peek, read_signal, seconds_of
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, result_or_error

ROUNDING = 0.02  # by this share, the minutes that are asked for may pass the corpus's


def subsets(utterances: Sequence[Utterance], minutes: Sequence[float]) -> list[list[Utterance]]:
    """Each holds the smaller ones. The speaker with the least speech so far gives the next one.

    The choice depends on the utterances alone, and not on their order or their folder.
    """
    lengths = {one: _seconds(one) for one in utterances}
    whole = sum(lengths.values()) / 60
    if wrong := [size for size in minutes if not 0 < size <= whole * (1 + ROUNDING)]:
        raise HybridError(
            f"--minutes {wrong[0]:g} must be above 0, and the corpus has only {whole:.1f} minutes; "
            "ask for no more than that"
        )
    waiting = collections.defaultdict(list)
    for one in sorted(utterances, key=lambda one: _rank(one, lengths[one])):
        waiting[one.speaker].append(one)
    turns = [(0.0, _rank(own[-1], 0), speaker) for speaker, own in waiting.items()]
    heapq.heapify(turns)
    starts = {}
    total = 0.0
    while turns:
        seconds, rank, speaker = heapq.heappop(turns)
        one = waiting[speaker].pop()
        starts[one] = total
        total += lengths[one]
        if waiting[speaker]:
            heapq.heappush(turns, (seconds + lengths[one], rank, speaker))
    return [[one for one in utterances if starts[one] < 60 * size] for size in minutes]


def _seconds(utterance: Utterance) -> float:
    """0 for one that cannot be read, which training will report."""

    def measured() -> float:
        header = peek(utterance)
        return header.seconds if header else seconds_of(read_signal(utterance))

    seconds = result_or_error(measured)
    return 0.0 if isinstance(seconds, HybridError) else seconds


def _rank(one: Utterance, seconds: float) -> bytes:
    return hashlib.sha256(
        repr((one.text, one.speaker, one.start, seconds, one.path.name)).encode()
    ).digest()
