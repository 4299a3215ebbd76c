"""Reading a reference and a result alike, so that only errors that a reader would count remain."""

import itertools
import re
from collections.abc import Collection, Sequence

from rapidfuzz.distance import Levenshtein

from hybrid.language.conventions import ENGLISH, Conventions
from hybrid.language.readings import MONTHS, full_readings, ordinals
from hybrid.language.text import words_of
from hybrid.language.transcript import Reading, tokens_of, usual_words

PLAIN = "split at spaces, in lower case; nothing else is changed"
NEARBY_WORDS = 30  # on each side, among which a reading is judged
_HAS_READINGS = re.compile(r"[\d&%+@#]|\w[.-]\w|^(mrs?|dr)\W*$", re.IGNORECASE)
Choices = list[list[Reading]]  # for each written word, its readings, the usual one first


def description(conventions: Conventions) -> str:
    numbers = "numerals as written"
    if conventions.language:
        numbers = f"numerals and abbreviations in the closest reading for `{conventions.language}`"
    characters = "; each character is a word, as the script has no spaces" * bool(conventions.split)
    return f"both sides in lower case, without punctuation, signs or tags; {numbers}{characters}"


def normalised(
    reference: str, hypothesis: str, conventions: Conventions, labels: Collection[str]
) -> tuple[Reading, Reading]:
    """The words of each, in the readings that agree best. A whole-word model's `labels` stay."""
    as_heard = conventions._replace(has_case=hypothesis != hypothesis.upper())
    usual = _joined([ways[0] for ways in _choices(hypothesis, as_heard, labels, ())])
    said = _closest(_choices(reference, conventions, labels, usual), usual)
    return said, _closest(_choices(hypothesis, as_heard, labels, said), said)


def _choices(
    text: str, conventions: Conventions, labels: Collection[str], other: Reading
) -> Choices:
    language = conventions.language
    by_capitals = {word.upper(): word for word in other if not word.isascii()}  # as STRASSE
    tokens = tokens_of(conventions.prepared(text), conventions)
    months = {place for place, one in enumerate(tokens) if one.written.lower() in MONTHS}
    choices = []
    for place, (written, is_tag, doubt, _) in enumerate(tokens):
        own = words_of(written)
        if is_tag or all(word in labels for word in own):
            choices += [[own]] * all(word in labels for word in own)
            continue
        ways = [usual_words(written, language, conventions.has_case), own]
        is_acronym = conventions.has_case and written.isupper()
        if is_acronym or ways[0] != own or _HAS_READINGS.search(written):
            ways += full_readings(written, language)
        if language == ENGLISH and months & {place - 1, place + 1}:
            ways += ordinals(written)
        if written.isupper() and (word := by_capitals.get("".join(own).upper())):
            ways.append((word,))
        choices.append(list(dict.fromkeys(ways + [()] * bool(doubt))))
    return choices


def _closest(choices: Choices, other: Reading) -> Reading:
    """Each word in turn takes its best reading, given its neighbours' and their counterparts."""
    chosen = [ways[0] for ways in choices]
    doubtful = [place for place, ways in enumerate(choices) if ways[1:]]
    for _ in range(2 if doubtful else 0):
        counterparts = _counterparts(chosen, other)
        for place in doubtful:
            first, stop = max(place - NEARBY_WORDS, 0), min(place + NEARBY_WORDS, len(chosen))
            before, after = _joined(chosen[first:place]), _joined(chosen[place + 1 : stop])
            near = other[counterparts[first] : counterparts[stop]]
            errors = [Levenshtein.distance(before + way + after, near) for way in choices[place]]
            chosen[place] = choices[place][errors.index(min(errors))]
    return _joined(chosen)


def _counterparts(chosen: list[Reading], other: Reading) -> list[int]:
    """For the start of each reading and the end of the last, about where that is in `other`."""
    places = []
    for block in Levenshtein.opcodes(_joined(chosen), other):
        steps = range(block.src_end - block.src_start)
        places += [min(block.dest_start + step, block.dest_end) for step in steps]
    places.append(len(other))
    return [0, *(places[bound] for bound in itertools.accumulate(map(len, chosen)))]


def _joined(readings: Sequence[Reading]) -> Reading:
    return tuple(itertools.chain.from_iterable(readings))
