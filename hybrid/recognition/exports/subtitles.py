"""SubRip and WebVTT: an alignment's own cues, or new ones that break at pauses and sentences."""

import html
import re
from collections.abc import Iterator, Sequence

from hybrid.decoding.results import Cue, Recognition, Word
from hybrid.language.readings import is_abbreviation

# The usual limits of broadcasters.
LINE_CHARACTERS = 42
MOST_SECONDS = 7.0
LEAST_SECONDS = 0.8
BREAKING_PAUSE = 0.6  # seconds
# What else makes a good place to break, as the seconds of pause that it is worth.
PUNCTUATION_WORTH, BALANCE_WORTH = 0.3, 0.15


def render(result: Recognition, form: str) -> str:
    """`form` is "srt" or "vtt"."""
    cues = result.cues or _new_cues(result)
    blocks = ["WEBVTT\n"] if form == "vtt" else []
    for number, cue in enumerate(cues, 1):
        lines = "\n".join(line for line in cue.text.splitlines() if line.strip())
        if form == "vtt":
            voice = f"<v {_escaped(' '.join(cue.speaker.split()))}>" if cue.speaker else ""
            times = f"{clock(cue.start, '0:0:0.0')} --> {clock(cue.end, '0:0:0.0')}"
            blocks.append(f"{times}\n{voice}{_escaped(lines)}\n")
        else:
            times = f"{clock(cue.start, '0:0:0,0')} --> {clock(cue.end, '0:0:0,0')}"
            blocks.append(f"{number}\n{times}\n{lines.replace('-->', '->')}\n")
    return "\n".join(blocks)


def _new_cues(result: Recognition) -> list[Cue]:
    sentences = (own for phrase in phrases(result.words) for own in _sentences(phrase))
    groups = [group for sentence in sentences for group in _fitting(sentence)]
    groups.sort(key=lambda group: group[0].start)
    limits = [*(group[0].start for group in groups[1:]), result.end]
    cues = []
    for group, limit in zip(groups, limits, strict=False):
        start = group[0].start
        end = max(group[-1].end, min(start + LEAST_SECONDS, limit))  # time to read a short one
        cues.append(Cue("\n".join(_lines(group)), start, end, group[0].speaker))
    return cues


def phrases(words: Sequence[Word], pause: float = BREAKING_PAUSE) -> list[list[Word]]:
    """The runs of one voice between pauses, in the order of their starts."""
    runs: list[list[Word]] = []
    latest: dict[int | None, list[Word]] = {}  # by channel, since the sides of a call overlap
    for word in sorted((word for word in words if word.found), key=lambda word: word.start):
        run = latest.get(word.channel)
        if not run or word.start - run[-1].end >= pause or word.speaker != run[-1].speaker:
            runs.append(run := [])
            latest[word.channel] = run
        run.append(word)
    return runs


def _sentences(words: list[Word]) -> Iterator[list[Word]]:
    """One that is over too soon to be read stays with the next."""
    first = 0
    for place, word in enumerate(words[:-1]):
        ends = re.search(r"[.!?]\W*$", word.word) and not is_abbreviation(word.word)
        if ends and words[place + 1].start - words[first].start >= LEAST_SECONDS:
            yield words[first : place + 1]
            first = place + 1
    yield words[first:]


def _fitting(words: list[Word]) -> Iterator[list[Word]]:
    """Break a phrase at its best place until each part fits on the screen."""
    is_brief = words[-1].end - words[0].start <= MOST_SECONDS
    if len(words) == 1 or (is_brief and max(map(len, _lines(words))) <= LINE_CHARACTERS):
        yield words
        return

    def merit(place: int) -> float:
        pause = words[place].start - words[place - 1].end
        ends_clause = bool(re.search(r"[.,;:!?…]\W*$", words[place - 1].word))
        imbalance = abs(2 * place / len(words) - 1)
        return pause + PUNCTUATION_WORTH * ends_clause - BALANCE_WORTH * imbalance

    margin = max(len(words) // 8, 1)
    best = max(range(margin, len(words) - margin + 1), key=merit)
    yield from _fitting(words[:best])
    yield from _fitting(words[best:])


def _lines(words: list[Word]) -> list[str]:
    """One line, or the most even two."""
    texts = [word.word for word in words]
    if len(texts) == 1 or len(" ".join(texts)) <= LINE_CHARACTERS:
        return [" ".join(texts)]
    pairs = ([" ".join(texts[:cut]), " ".join(texts[cut:])] for cut in range(1, len(texts)))
    return min(pairs, key=lambda pair: max(map(len, pair)))


def clock(seconds: float, like: str) -> str:
    """With the decimal sign of `like`, and hours if it has them or they are needed."""
    whole, milliseconds = divmod(round(1000 * seconds), 1000)
    hours = f"{whole // 3600:02}:" * (like.count(":") > 1 or whole >= 3600)
    return f"{hours}{whole // 60 % 60:02}:{whole % 60:02}{',.'['.' in like]}{milliseconds:03}"


def _escaped(text: str) -> str:
    return html.escape(text, quote=False)
