"""Spoken English numbers as numerals: inverse text normalisation (ITN).

A numeral is used only if one of its `readings` is what was said.
"""

from collections.abc import Iterator, Sequence

from hybrid.language.readings import MONTHS, readings

_UNITS = "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"
_TEENS = (
    "ten", "eleven", "twelve", "thirteen", "fourteen",
    "fifteen", "sixteen", "seventeen", "eighteen", "nineteen",
)  # fmt: skip
_TENS = "twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"
SMALL = dict(zip(_UNITS + _TEENS + _TENS, [*range(20), *range(20, 100, 10)], strict=True))
DIGITS = {word: str(digit) for digit, word in enumerate(_UNITS)} | {"oh": "0"}
SCALES = {"thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
_IRREGULAR = {"first": 1, "second": 2, "third": 3, "fifth": 5, "eighth": 8, "ninth": 9}
ORDINALS = (
    {word.replace("ty", "tie") + "th": value for word, value in SMALL.items()}
    | _IRREGULAR
    | {"twelfth": 12}
)
# A pound may be a weight.
CURRENCIES = {"dollar": "$", "dollars": "$", "euro": "€", "euros": "€"}
HALVES_OF_THE_DAY = ("a", "m"), ("p", "m")
CENTURIES = range(15, 21)  # before these, two numbers in a row are more often a time
BEFORE_A_YEAR = {"in", "by", "since", "until", "year", *MONTHS}
MOST_WORDS = 20
LEAST_NUMERAL = 10  # a smaller number is written as a word, unless it has a unit
LEAST_DIGITS = 3  # of a code


def with_numerals(words: Sequence[str]) -> Iterator[tuple[str, int]]:
    """Each written word, with the number of spoken words that it stands for."""
    place = 0
    while place < len(words):
        written, count = _longest_numeral(words, place) or (words[place], 1)
        yield written, count
        place += count
        if written[:1].isdigit() and tuple(words[place : place + 2]) in HALVES_OF_THE_DAY:
            yield f"{words[place]}.m.", 2
            place += 2


def _longest_numeral(words: Sequence[str], first: int) -> tuple[str, int] | None:
    is_a_hundred = tuple(words[first : first + 2]) in (("a", "hundred"), ("a", "thousand"))
    if not (words[first] in SMALL or words[first] in ORDINALS or is_a_hundred):
        return None
    if _is_unfinished(words[max(first - 2, 0) : first]):
        return None
    before = words[first - 1] if first else ""
    for stop in range(min(first + MOST_WORDS, len(words)), first, -1):
        said = tuple(words[first:stop])
        for written in _ways_to_write(said, before, tuple(words[stop : stop + 2])):
            if said in readings(written):
                return written, len(said)
    return None


def _is_unfinished(words: Sequence[str]) -> bool:
    """Whether they end as in "several hundred and", so that a number after them is only a part."""
    last = words[-2:-1] if words and words[-1] == "and" else words[-1:]
    return any(word == "hundred" or word in SCALES for word in last)


def _ways_to_write(said: tuple[str, ...], before: str, after: tuple[str, ...]) -> Iterator[str]:
    last = said[-1]
    following = after[0] if after else ""
    if last == "percent" and (amount := _amount(said[:-1])):
        yield f"{amount}%"
    if last in CURRENCIES and (amount := _amount(said[:-1])):
        yield CURRENCIES[last] + amount
    if last == "cents" and (signs := [n for n, word in enumerate(said) if word in CURRENCIES]):
        whole, cents = _cardinal(said[: signs[0]]), _cardinal(said[signs[0] + 1 : -1])
        if whole is not None and cents is not None:
            yield f"{CURRENCIES[said[signs[0]]]}{whole:,}.{cents:02}"
    is_day = before in MONTHS or (following == "of" and after[-1] in MONTHS)
    if last in ORDINALS and (tens := _cardinal(said[:-1]) if said[:-1] else 0) is not None:
        value = tens + ORDINALS[last]
        # A "twenty second" may be a pause, and "may first" two words of a sentence.
        if (is_day and before != "may") or (value >= LEAST_NUMERAL and last != "second"):
            yield f"{value}{_ending_of(value)}"
    if len(said) >= LEAST_DIGITS and all(word in DIGITS for word in said):
        yield "".join(map(DIGITS.__getitem__, said))
    if said[0] in SMALL and (rest := _two_digits(said[1:])) is not None:
        if SMALL[said[0]] <= 12 and (before == "at" or after in HALVES_OF_THE_DAY):
            yield f"{SMALL[said[0]]}:{rest:02}"
        is_range = len(said) == 2 and 0 < rest - SMALL[said[0]] <= 10  # "fifteen twenty minutes"
        is_dated = before in BEFORE_A_YEAR and not following.endswith("s")
        if SMALL[said[0]] in CENTURIES and (is_dated or not is_range):
            yield f"{SMALL[said[0]]}{rest:02}"
    # Round millions keep their word.
    if SCALES.get(last, 0) < 10**6 and (amount := _amount(said)):
        has_unit = SCALES.get(following, 0) >= 10**6 or after in HALVES_OF_THE_DAY
        is_part = following in ORDINALS and SMALL.get(last, 0) >= 20
        is_rough = said[0] == "a" and len(said) == 2  # "a hundred times"
        if (len(amount) > 1 or has_unit) and not (is_part or is_rough):
            is_year = amount.startswith("2,0") and len(amount) == len("2,005") and len(said) > 2
            yield amount.replace(",", "") if is_year else amount


def _ending_of(value: int) -> str:
    is_teen = value % 100 in range(10, 20)
    return "th" if is_teen else {1: "st", 2: "nd", 3: "rd"}.get(value % 10, "th")


def _two_digits(words: tuple[str, ...]) -> int | None:
    """The second half of a year or a time."""
    if len(words) == 2 and words[0] == "oh":
        return SMALL.get(words[1])
    value = _cardinal(words)
    return value if value is not None and 10 <= value < 100 else None


def _amount(words: tuple[str, ...]) -> str:
    """With commas and any decimals; empty if it is none."""
    point = words.index("point") if "point" in words else len(words)
    whole, decimals = _cardinal(words[:point]), words[point + 1 :]
    if whole is None or not all(word in DIGITS for word in decimals):
        return ""
    return f"{whole:,}" + "." * bool(decimals) + "".join(map(DIGITS.__getitem__, decimals))


def _cardinal(words: tuple[str, ...]) -> int | None:
    """It only adds up, so "five five" is 10. The readings of "10" then refuse that."""
    total = group = 0
    for word in words:
        if word in SMALL or word == "a":
            group += SMALL.get(word, 1)
        elif word == "hundred":
            group *= 100
        elif word in SCALES:
            total += group * SCALES[word]
            group = 0
        elif word != "and":
            return None
    return total + group if words else None
