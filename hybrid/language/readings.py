"""The ways to say a written word: numbers, dates, money, abbreviations and spelt letters.

The rules are English. In another language, numbers are read by Unicode's rules for it.
"""

import contextlib
import functools
import itertools
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from hybrid.language.text import words_of

MOST_READINGS = 48
LONGEST_NUMBER = 15  # digits; a longer run is a code, and is said digit by digit
ABBREVIATIONS = {
    "mr": "mister", "mrs": "missus|misses", "ms": "miss|miz", "dr": "doctor|drive",
    "st": "saint|street", "prof": "professor", "capt": "captain", "col": "colonel",
    "gen": "general", "lt": "lieutenant", "lieut": "lieutenant", "sgt": "sergeant",
    "rev": "reverend", "hon": "honorable", "gov": "governor", "sen": "senator", "jr": "junior",
    "sr": "senior", "esq": "esquire", "messrs": "messieurs", "mme": "madame",
    "mlle": "mademoiselle", "mt": "mount", "ave": "avenue", "rd": "road", "blvd": "boulevard",
    "apt": "apartment", "dept": "department", "inc": "incorporated", "ltd": "limited",
    "co": "company", "corp": "corporation", "vol": "volume", "pp": "pages", "vs": "versus",
    "etc": "et cetera", "viz": "namely", "approx": "approximately", "jan": "january",
    "feb": "february", "apr": "april", "aug": "august", "sept": "september", "sep": "september",
    "oct": "october", "nov": "november", "dec": "december",
}  # fmt: skip
# These are words, or end sentences, more often than they are abbreviations.
_RARER_READINGS = {
    "no": "number", "fig": "figure", "mar": "march", "jun": "june", "jul": "july", "ok": "okay",
    "e.g": "for example", "i.e": "that is", "km": "kilometers|kilometer", "kg": "kilograms|kilos",
    "cm": "centimeters", "mm": "millimeters", "m": "meters|million", "ft": "feet|foot|fort",
    "lb": "pounds|pound", "lbs": "pounds", "oz": "ounces|ounce",
    "mph": "miles per hour|miles an hour",
    "k": "thousand", "bn": "billion", "min": "minutes", "hr": "hour", "hrs": "hours",
}  # fmt: skip
_SIGNS = {
    "&": "and", "%": "percent|per cent", "@": "at", "#": "number|hash|pound|", "+": "plus",
    "=": "equals", "°": "degrees", "×": "times|by", "/": "|slash|over|per", "⁄": "|over",
    ".": "|point|dot", "-": "|to|dash", "–": "|to", ":": "|to", "$": "dollars", "£": "pounds",
    "€": "euros",
}  # fmt: skip
CURRENCIES = {
    "$": ("dollar", "dollars", "cent", "cents"),
    "€": ("euro", "euros", "cent", "cents"),
    "£": ("pound", "pounds", "penny", "pence"),
    "¥": ("yen", "yen", "sen", "sen"),
}
MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_FRACTIONS = {2: ("half", "halves"), 4: ("quarter", "quarters")}
_AMOUNT = r"(\d{1,3}(?:,\d{3})+|\d*)(?:\.(\d+))?"
_PLACE_OF_AND = re.compile(
    r"(?<=hundred) (?!thousand|\w+llion)|(?<=ousand|illion) (?!.*(?:hundred|thousand|llion))"
)
_EDGES = "\"'“”‘’«»„()[]{}<>*_,;:!?…—–"
Readings = list[str]  # each is words with spaces between them; the usual one comes first


def readings(written: str, language: str = "en") -> list[tuple[str, ...]]:
    """The word sequences that a piece of text between spaces may be said as."""
    plain = unicodedata.normalize("NFKC", written).strip(_EDGES).rstrip(_EDGES + ".-")
    plain = re.sub(r"^\.{2,}|^-{2,}", "", plain).replace("−", "-").replace("’", "'")
    texts = _english(plain) if language == "en" else _foreign(plain, language)
    spoken = (words_of(text) for text in texts)
    return list(dict.fromkeys(filter(None, spoken)))[:MOST_READINGS]


def full_readings(written: str, language: str) -> list[tuple[str, ...]]:
    """Those that leave no doubt of the amount: they say its minus, its point and its currency."""
    needed = []
    if re.match(r"[(\[\"']*[-−][$€£¥]?\.?\d", written):
        needed.append({"minus", "negative"})
    if currency := re.search("[$€£¥]", written):
        is_plain_price = re.search(r"[1-9]\d*\.(?!00)\d\d(?!\d)", written)  # as "one fifty"
        needed += [] if is_plain_price else [set(CURRENCIES[currency[0]])]
    elif re.fullmatch(r"[^.]*\.\d+%?\W*", written):
        needed.append({"point"})
    found = readings(written, language)
    if language != "en":
        return found
    return [words for words in found if all(names.intersection(words) for names in needed)]


def ordinals(written: str) -> list[tuple[str, ...]]:
    """How a number is said as the day of a month."""
    day = re.fullmatch(r"([0-3]?[0-9])\W*", written)
    return (
        list(map(words_of, _joined(["", "the"], _ordinal(int(day[1])), ["", "of"]))) if day else []
    )


def usual_reading(written: str) -> tuple[str, ...]:
    """One English reading, for text that has no audio to decide."""
    plain = written.strip(_EDGES + ".")
    if re.fullmatch(r"(?=..)(XL|L?X{0,3})(IX|IV|V?I{0,3})", plain):
        return words_of(_cardinal(_roman(plain))[0])
    if plain.lower() in ABBREVIATIONS and (is_abbreviation(written) or plain in ("Mr", "Mrs")):
        return words_of(ABBREVIATIONS[plain.lower()].partition("|")[0])
    if re.fullmatch(r"([^\W\d]\.)+[^\W\d]", plain):
        return words_of(plain.replace(".", " "))
    if re.search(r"[\d&%]", plain):
        return next(iter(readings(written)), ())
    return words_of(written)


def is_abbreviation(written: str) -> bool:
    """Whether the full stop at its end belongs to the word, and so need not end a sentence."""
    plain = written.strip(_EDGES)
    initials = re.fullmatch(r"([^\W\d]\.){2,}|[A-HJ-Z]\.", plain)
    return bool(initials) or (plain.endswith(".") and plain[:-1].lower() in ABBREVIATIONS)


@functools.cache
def languages() -> list[str]:
    """Those whose numbers can be read."""
    from unicode_rbnf import RbnfEngine

    return sorted(code for code in RbnfEngine.get_supported_languages() if code.isalpha())


@functools.cache
def digit_words(language: str) -> list[str]:
    if language == "en":  # which spares most users the loading of the rules
        return ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
    with contextlib.suppress(Exception):  # a few languages' rules do not load
        return [" ".join(words_of(_spelt(digit, language)[0])) for digit in range(10)]
    return []


@functools.cache
def _engine(language: str) -> Any:
    from unicode_rbnf import RbnfEngine

    return RbnfEngine.for_language(language)


@functools.lru_cache(maxsize=2**16, typed=True)
def _spelt(
    number: int | Decimal, language: str = "en", purpose: str = "CARDINAL"
) -> tuple[str, ...]:
    from unicode_rbnf import FormatPurpose

    result = _engine(language).format_number(number, FormatPurpose[purpose])
    texts = dict.fromkeys([result.text, *result.text_by_ruleset.values()])
    return tuple(re.sub("[-,]", " ", text) for text in texts)


def _joined(*parts: Iterable[str]) -> Readings:
    """Every choice of one reading for each part, the usual ones first."""
    found = [(0, "")]
    for part in parts:
        choices = itertools.product(found, enumerate(part))
        longer = [(cost + rank, f"{text} {more}") for (cost, text), (rank, more) in choices]
        found = sorted(longer, key=lambda choice: choice[0])[:MOST_READINGS]
    return [text for _, text in found]


def _cardinal(number: int) -> Readings:
    texts = _with_and(_spelt(number))
    return texts + [text.replace("one", "a", 1) for text in texts if text.startswith("one ")]


def _ordinal(number: int) -> Readings:
    return _with_and(_spelt(number, "en", "ORDINAL"))


def _with_and(texts: tuple[str, ...]) -> Readings:
    """Also as in "one hundred and twenty thousand and five"."""
    return list(dict.fromkeys([*texts, _PLACE_OF_AND.sub(" and ", texts[0])]))


def _digits(digits: str) -> Readings:
    text = " ".join(_spelt(int(digit))[0] for digit in digits)
    doubled = re.sub(r"\b(\w+) \1\b", r"double \1", text)
    spoken = [text, text.replace("zero", "oh"), doubled.replace("zero", "oh"), doubled]
    return list(dict.fromkeys(spoken))


def _pair(digits: str) -> Readings:
    """The last two digits of a year, a time or a house number."""
    if digits == "00":
        return ["hundred"]
    return _digits(digits)[1::-1] if digits[0] == "0" else _cardinal(int(digits))


def _whole(digits: str) -> Readings:
    grouped = "," in digits
    digits = digits.replace(",", "")
    if len(digits) > LONGEST_NUMBER:
        return _digits(digits)
    amount = _cardinal(int(digits))
    if digits[0] == "0":
        return _digits(digits) + amount
    in_pairs = []
    if len(digits) in (3, 4) and int(digits) % 1000:
        head = _cardinal(int(digits[:-2]))
        tail = int(digits[-2:])
        in_pairs = _joined(head, _pair(digits[-2:]))
        in_pairs += _joined(head, ["hundred", "hundred and"], _cardinal(tail)) if tail else []
    is_year = not grouped and (1100 <= int(digits) < 2000 or 2010 <= int(digits) < 2100)
    return (in_pairs + amount if is_year else amount + in_pairs) + _digits(digits) * (not grouped)


def _decimal(whole: str, fraction: str | None) -> Readings:
    if not fraction:
        return _whole(whole)
    before = _whole(whole) if whole.strip("0") else ["zero", "", "oh", "nought"]
    after = _digits(fraction) + (_pair(fraction) if len(fraction) == 2 else [])
    return _joined(before, ["point"], after) + _joined(before[:1], after)


def _money(sign: str, whole: str, fraction: str | None) -> Readings:
    one, many, small_one, small_many = CURRENCIES[sign]
    count = int(whole.replace(",", "")[:LONGEST_NUMBER] or 0)
    amount = _cardinal(count) + (["a"] if count == 1 else _whole(whole or "0"))
    units = [one, ""] if count == 1 else [many, one, ""]
    plain = _joined(_decimal(whole, fraction), [many, ""])
    if not fraction or not fraction.strip("0"):
        return _joined(amount, units) + plain
    if len(fraction) != 2:
        return plain
    cents = _joined(_cardinal(int(fraction)), [small_one if fraction == "01" else small_many, ""])
    full = _joined(amount, units, ["", "and"], cents) if count else cents
    return full[:1] + _joined(amount[:1], _pair(fraction)) + full[1:32] + plain


def _date(first: str, second: str, third: str | None) -> Readings:
    """Month first or day first, by name or as the bare numbers."""
    fields = [first, second, third] if third else [first, second]
    bare = _joined(*map(_whole, fields))
    year = fields.pop(0) if len(first) == 4 and third else fields.pop() if third else ""
    years = _whole(year)[:3] if year else [""]
    if len(year) == 2:
        years += _joined(["nineteen", "twenty"], _pair(year)[:1])
    named = []
    for month, day in map(int, fields), map(int, reversed(fields)):
        if 1 <= month <= 12 and 1 <= day <= 31:
            name = [MONTHS[month - 1]]
            days = _ordinal(day)[:1]
            named += _joined(name, [*days, f"the {days[0]}", _cardinal(day)[0]], years)
            named += _joined(["the", ""], days, ["of"], name, years)
    slashes = " slash ".join(_whole(field)[0] for field in (first, second, third) if field)
    return named[:1] + bare[:8] + named[1:] + [slashes]


def _fraction(above: int, below: int) -> Readings:
    if not 0 < above < below:
        return []
    ordinal = _ordinal(below)[0]
    names = [name[above > 1] for name in (_FRACTIONS.get(below), (ordinal, f"{ordinal}s")) if name]
    return _joined(_cardinal(above) + ["a", "and a", ""] * (above == 1), names)


def _time(hour: int, minutes: str) -> Readings:
    hours = _cardinal(hour) + (_cardinal(hour - 12) if hour > 12 else [])
    if minutes == "00":
        return _joined(hours, ["o'clock", "", "hundred"])
    past = {"15": ["quarter", "a quarter"], "30": ["half"]}.get(minutes, _cardinal(int(minutes)))
    before = _joined(["quarter to", "a quarter to"], _cardinal(hour % 12 + 1)) * (minutes == "45")
    return _joined(hours, _pair(minutes)) + _joined(past, ["past"], hours) + before


def _roman(numeral: str) -> int:
    values = [{"I": 1, "V": 5, "X": 10, "L": 50}[letter] for letter in numeral]
    following = [*values[1:], 0]
    return sum(-own if own < next else own for own, next in zip(values, following, strict=True))


def _plural(text: str) -> str:
    return re.sub("y$", "ie", re.sub("x$", "xe", text)) + "s"


def _letters(word: str) -> Readings:
    """Itself, what it abbreviates, and in capitals its letters or the numeral that they make."""
    meanings = ABBREVIATIONS.get(word.lower(), _RARER_READINGS.get(word.lower(), "")).split("|")
    found = [word, *filter(None, meanings)]
    if (word.isupper() and len(word) <= 6) or len(word) == 2:
        found.append(" ".join(word))
    if re.fullmatch(r"(?=..)(XL|L?X{0,3})(IX|IV|V?I{0,3})", word):
        found += _cardinal(_roman(word)) + _joined(["the", ""], _ordinal(_roman(word)))
    return found


def _english(text: str) -> Readings:
    if not text:
        return []
    if re.fullmatch(r"[^\W\d_]+('[^\W\d_]+)*", text):
        return _letters(text)
    if re.fullmatch(r"([^\W\d_][.-])+[^\W\d_]", text):
        return [re.sub("[.-]", " ", text), *_letters(text)[1:2], re.sub("[.-]", "", text)]
    if re.fullmatch(r"-[$€£¥]?\.?\d.*", text):
        return _joined(["minus", "negative", ""], _english(text[1:]))
    if match := re.fullmatch(_AMOUNT, text):
        return _decimal(match[1], match[2])
    if re.search(r"\d", text) and (match := re.fullmatch(rf"([$€£¥]?){_AMOUNT}([$€£¥]?)", text)):
        return _money(match[1] or match[4], match[2], match[3])
    if match := re.fullmatch(r"([$€£¥])(\d[\d,.]*(?:k|m|bn))", text, re.IGNORECASE):
        return _joined(_english(match[2]), [CURRENCIES[match[1]][1], ""])
    if match := re.fullmatch(r"(\d{1,12})(?:st|nd|rd|th)", text, re.IGNORECASE):
        return _joined(["", "the"], _ordinal(int(match[1])), ["", "of"])
    if match := re.fullmatch(r"(\d{1,4})'?s", text):
        return [_plural(reading) for reading in _whole(match[1])]
    if match := re.fullmatch(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{4}|\d\d?)", text):
        return _date(match[1], match[3], match[4])
    if match := re.fullmatch(r"(\d{1,2})[/⁄](\d{1,2})", text):
        return _fraction(int(match[1]), int(match[2])) + _date(match[1], match[2], None)
    if match := re.fullmatch(r"(\d{1,2}):(\d\d)(\D*)", text):
        return _joined(_time(int(match[1]), match[2]), _english(match[3]) or [""])
    parts = re.findall(r"\d{1,3}(?:,\d{3})+|\d+(?:\.\d+)?|[^\W\d_]+(?:'[^\W\d_]+)*|.", text)
    spoken = [
        _SIGNS.get(part, "").split("|") if len(part) == 1 and not part.isalnum() else _part(part)
        for part in parts[:MOST_READINGS]
    ]
    return ([] if re.search(r"[\d&%]", text) else [text]) + _joined(*spoken)


def _part(part: str) -> Readings:
    match = re.fullmatch(_AMOUNT, part)
    return _decimal(match[1], match[2]) if match else _letters(part)


def _foreign(text: str, language: str) -> Readings:
    def number(digits: str) -> Readings:
        each = " ".join(_spelt(int(digit), language)[0] for digit in digits)
        found: list[str] = []
        for purpose in ("CARDINAL", "YEAR", "ORDINAL") if len(digits) <= LONGEST_NUMBER else ():
            with contextlib.suppress(Exception):  # the language has no rules for this purpose
                found += _spelt(int(digits), language, purpose)[:4]
        return [*found, each]

    if not (re.search(r"\d", text) and digit_words(language)):
        return [text, *[re.sub(r"\W", " ", text)] * ("." in text)]
    decimals: list[str] = []
    if re.fullmatch(r"[0-9]{1,9}[.,][0-9]?[1-9]", text):
        with contextlib.suppress(Exception):  # likewise
            decimals += _spelt(Decimal(text.replace(",", ".")), language)[:4]
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)[.,'](?=\d{3}(?!\d))", "", text))
    return decimals + _joined(*(number(part) if part.isdecimal() else [part] for part in parts))
