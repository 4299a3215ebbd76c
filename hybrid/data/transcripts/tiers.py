"""Which tiers of a TextGrid or an ELAN file hold the speech."""

import dataclasses
import fnmatch
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

from hybrid.data.transcripts.marks import Transcript, from_marks, with_phones
from hybrid.data.utterance import Mark
from hybrid.errors import HybridError, refuse
from hybrid.progress import log, some_of

# What a tier's name says that it holds, the finest first.
_WORD_NAMES = (
    r"words?|wrd",
    r"ort|ortho\w*",
    r"transcri\w*|text|te?xt|tx|sentences?|utterances?|phrases?",
)
_PHONE_NAMES = r"phones?|phonemes?|phn|segments?|mau"
_OTHER_NAMES = (
    r"confidences?|gaps?|notes?|comments?|syll\w*|tones?|gloss\w*|kan|pos|gest\w*|morph\w*"
    r"|transl\w*|tradu\w*|übersetz\w*|ft[a-z]?|gls|ref|segnum"
)
MOST_OVERLAP = 0.5  # of a tier's speech: with more, it describes the same speech as another


@dataclasses.dataclass(eq=False)
class Tier:
    name: str
    marks: list[Mark]
    speaker: str = ""
    kind: str = ""  # ELAN's linguistic type


def is_other(tier: Tier) -> bool:
    return _says(tier.name, _OTHER_NAMES) or _says(tier.kind, r"transl\w*|gloss\w*|notes?")


def transcript_of(chosen: Sequence[Tier], tiers: Sequence[Tier]) -> Transcript:
    """With the phones beneath the words, where a speaker has a tier of those."""
    phones = {
        _speaker(tier, _PHONE_NAMES): tier.marks
        for tier in tiers
        if _says(tier.name, _PHONE_NAMES) and not is_other(tier)
    }
    marks: list[Mark] = []
    for tier in chosen:
        below = [] if _says(tier.name, _PHONE_NAMES) else phones.get(tier.speaker, [])
        marks += [mark._replace(speaker=tier.speaker) for mark in with_phones(tier.marks, below)]
    return from_marks(marks)


def named(tiers: Sequence[Tier], wanted: Sequence[str], path: Path) -> list[Tier]:
    """A name may be a pattern, and "tx" stands for "tx@Anna" too. One of them must be there."""

    def is_wanted(tier: Tier) -> bool:
        forms = {tier.name.lower(), tier.name.lower().partition("@")[0]}
        return any(name.lower() in forms or fnmatch.filter(forms, name.lower()) for name in wanted)

    found = list(filter(is_wanted, tiers))
    listed = some_of([repr(tier.name) for tier in tiers])
    missing = f"{path} has no tier {' or '.join(map(repr, wanted))}; name one of its own: {listed}"
    refuse("", [missing] * (not found))
    every_name = "|".join([*_WORD_NAMES, _PHONE_NAMES])
    return [
        dataclasses.replace(tier, speaker=_speaker(tier, every_name) if found[1:] else tier.speaker)
        for tier in found
    ]


def of_speech(tiers: Sequence[Tier], path: Path) -> list[Tier]:
    """Each speaker's finest tier of words, with the speaker filled in."""
    usable = [tier for tier in tiers if tier.marks and not is_other(tier)]
    if all(map(is_other, tiers)):
        usable = [tier for tier in tiers if tier.marks]
    speakers = dict.fromkeys(tier.speaker for tier in usable if tier.speaker)
    chosen = [
        tier
        for speaker in speakers
        for tier in _of_words([tier for tier in usable if tier.speaker == speaker], path)
    ]
    rest = [tier for tier in usable if not (tier.speaker or _overlaps_any(tier, chosen))]
    return chosen + _of_words(rest, path)


def _of_words(tiers: list[Tier], path: Path) -> list[Tier]:
    chosen: dict[str, Tier] = {}
    for names in _WORD_NAMES:
        finer = list(chosen.values())
        for tier in tiers:
            if _says(tier.name, names) and tier not in finer and not _overlaps_any(tier, finer):
                speaker = _speaker(tier, names)
                chosen[f"{speaker} {len(chosen) + 1}".strip() if speaker in chosen else speaker] = (
                    tier
                )
    others = [tier for tier in tiers if tier not in chosen.values()]
    every_name = "|".join([*_WORD_NAMES, _PHONE_NAMES])
    unnamed = [tier for tier in others if not _says(tier.name, every_name)]
    if chosen:
        for tier in unnamed:
            if not _overlaps_any(tier, list(chosen.values())):
                log.warning(
                    f"{path}: the tier {tier.name!r} is not read; if it is a speaker's, name it "
                    f"'{tier.name} - words', or pass each tier with --tier"
                )
        return [dataclasses.replace(tier, speaker=speaker) for speaker, tier in chosen.items()]
    candidates = unnamed or others
    if any(itertools.starmap(_overlaps, itertools.permutations(candidates, 2))):
        raise HybridError(
            f"{path}: cannot tell which tier holds the words; name it 'words', or pass --tier with "
            f"one of {some_of([repr(tier.name) for tier in candidates])}"
        )
    if len(candidates) == 1:
        return candidates
    taken = [tier.name for tier in candidates]
    labels = (name if taken.count(name) == 1 else f"{name} {n}" for n, name in enumerate(taken, 1))
    return [
        dataclasses.replace(tier, speaker=tier.speaker or label)
        for tier, label in zip(candidates, labels, strict=True)
    ]


def _says(name: str, names: str) -> bool:
    return bool(re.search(rf"(?<![a-z])(?:{names})(?![a-z])", name, re.IGNORECASE))


def _speaker(tier: Tier, names: str) -> str:
    """Its own, or what is left of a name such as "Anna - words"."""
    pattern = rf"(?<![a-z])(?:{names})(?![a-z])|-MAU$"
    return tier.speaker or re.sub(pattern, "", tier.name, flags=re.IGNORECASE).strip(" -_@:()[]")


def _overlaps_any(tier: Tier, others: Sequence[Tier]) -> bool:
    return any(_overlaps(tier, other) for other in others)


def _overlaps(tier: Tier, other: Tier) -> bool:
    total = sum(mark.end - mark.start for mark in tier.marks)
    shared = 0.0
    place = 0
    for mark in tier.marks:
        while place < len(other.marks) and other.marks[place].end <= mark.start:
            place += 1
        for beside in itertools.islice(other.marks, place, None):
            if beside.start >= mark.end:
                break
            shared += min(mark.end, beside.end) - max(mark.start, beside.start)
    return shared > MOST_OVERLAP * total
