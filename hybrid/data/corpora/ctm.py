"""A CTM file as a corpus: words with their times, for the recordings near it."""

import collections
from pathlib import Path

from hybrid.data.corpora.recordings import Finder
from hybrid.data.transcripts.ctm import read_ctm
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, each_or_refuse

_CHANNELS = {"a": 0, "b": 1, "1": 0, "2": 1}  # CTM counts from 1


def read_ctm_corpus(path: Path, encoding: str | None) -> list[Utterance]:
    """A recording's channels are read apart if the file has words for more than one."""
    transcripts = read_ctm(path, encoding)
    channels = collections.defaultdict(list)
    for recording, channel in transcripts:
        channels[recording].append(channel.lower())
    finder = Finder(path, channels)

    def utterance(key: tuple[str, str]) -> Utterance:
        recording, channel = key
        text, marks, _ = transcripts[key]
        own = channels[recording]
        numbers = {"0": 0, "1": 1} if "0" in own else _CHANNELS
        is_split = len(own) > 1 or numbers.get(channel.lower()) == 1
        if is_split and channel.lower() not in numbers:
            raise HybridError(f"{path}: {channel!r} is no channel of {recording}; use A and B")
        return Utterance(
            finder.find(recording, str(path)),
            text,
            name=f"{recording}-{channel}" if is_split else "",
            origin=str(path),
            channel=numbers[channel.lower()] if is_split else None,
            recording=recording,
            marks=marks,
        )

    return each_or_refuse(utterance, transcripts, f"{path} and its recordings disagree")
