"""From one set of symbols to another: spelling rules, and maps between phone sets."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from hybrid.errors import HybridError, refuse
from hybrid.files import numbered_lines
from hybrid.language.g2p import Pronunciation
from hybrid.language.text import folded
from hybrid.progress import some_of

Rewrites = dict[str, Pronunciation]
Entries = dict[str, list[Pronunciation]]
RULES_SUFFIX = ".rules"
MAP_SUFFIX = ".map"
IPA_NAME = "ipa"
FOREIGN_SHARE = 0.5  # of the entries: with more that the model cannot say, it is another phone set
_IPA_OF = {
    "AA": "ɑ a ɒ", "AE": "æ", "AH": "ʌ ə ɐ", "AO": "ɔ", "AW": "aʊ aw", "AY": "aɪ aj", "B": "b",
    "CH": "tʃ ʧ", "D": "d", "DH": "ð", "EH": "ɛ", "ER": "ɝ ɚ ɜ ɜɹ ɜr", "EY": "eɪ ej e", "F": "f",
    "G": "ɡ g ɟ", "HH": "h ç ɦ", "IH": "ɪ ɨ ᵻ", "IY": "i", "JH": "dʒ ʤ", "K": "k c x", "L": "l ɫ ʎ",
    "M": "m ɱ", "N": "n ɲ", "NG": "ŋ", "OW": "oʊ ow o əʊ əw", "OY": "ɔɪ ɔj", "P": "p", "R": "ɹ r",
    "S": "s", "SH": "ʃ", "T": "t ɾ ʔ ʈ", "TH": "θ", "UH": "ʊ", "UW": "u ʉ", "V": "v", "W": "w ʍ",
    "Y": "j", "Z": "z", "ZH": "ʒ",
}  # fmt: skip
ARPABET = frozenset(_IPA_OF)
_ARROW = re.compile(r"\s*(?:->|=>|→|[\t,;])\s*|\s+=\s+")


def is_map(source: str | Path) -> bool:
    return str(source).lower() == IPA_NAME or Path(source).suffix.lower() == MAP_SUFFIX


def read_maps(sources: Iterable[str | Path], encoding: str | None) -> Rewrites:
    """A later one's lines take the place of an earlier one's."""
    found: Rewrites = {}
    for source in sources:
        if str(source).lower() == IPA_NAME:
            found |= {sign: (name,) for name, signs in _IPA_OF.items() for sign in signs.split()}
        else:
            found |= dict(_lines(Path(source), encoding, "ʃ SH"))
    return found


def read_rules(path: Path, encoding: str | None) -> Rewrites:
    """Letters alone on a line are one unit. A dash for their units makes them silent."""
    return {
        unicodedata.normalize("NFD", folded(letters)): (folded(letters),)
        if units == (letters,)
        else units
        for letters, units in _lines(path, encoding, "")
    }


def letters_in(text: str) -> Pronunciation:
    """Without punctuation and joiners."""
    return tuple(sign for sign in text if unicodedata.category(sign)[0] not in "PC")


def rewritten(
    text: str, rules: Rewrites, otherwise: Callable[[str], Pronunciation] = letters_in
) -> Pronunciation:
    """From left to right, by the longest rule that fits. The rest goes through `otherwise`."""
    if not rules:
        return otherwise(text)
    pattern = "|".join(map(re.escape, sorted(rules, key=len, reverse=True)))
    units: list[str] = []
    for place, part in enumerate(re.split(f"({pattern})", unicodedata.normalize("NFD", text))):
        if part:
            units += rules[part] if place % 2 else otherwise(unicodedata.normalize("NFC", part))
    return tuple(units)


def mapped(entries: Entries, phone_map: Rewrites, name: str) -> Entries:
    """A phone that the map lacks is tried without its diacritics, and then as several phones."""
    if not phone_map:
        return entries
    rules = {_bare(phone): units for phone, units in phone_map.items() if _bare(phone)}
    targets = {unit for units in phone_map.values() for unit in units}

    def units_of(phone: str) -> Pronunciation:
        if phone in phone_map or phone in targets:
            return phone_map.get(phone, (phone,))
        return rewritten(_bare(phone), rules, lambda unknown: ("",)) if _bare(phone) else ()

    table = {phone: units_of(phone) for phone in _phones_in(entries)}
    if lost := sorted(phone for phone, units in table.items() if "" in units):
        raise HybridError(
            f"{name} has phones with no mapping: {some_of(lost, 100)}; give each a line in a "
            f"{MAP_SUFFIX} file, as in: {lost[0]} SH"
        )
    return _translated(entries, table)


def in_phones_of(entries: Entries, known: Collection[str], owner: str) -> Entries:
    """In the `known` phones' case, and without stress that they lack. Another set is refused."""
    by_case = {phone.lower(): phone for phone in known}

    def own(phone: str) -> str:
        if phone in known:
            return phone
        return by_case.get(phone.lower()) or by_case.get(phone.lower().rstrip("012"), phone)

    foreign = {phone for phone in _phones_in(entries) if own(phone) not in known}
    lost = sum(all(not foreign.isdisjoint(way) for way in ways) for ways in entries.values())
    is_ipa = any(not phone.isascii() for phone in foreign) and all(map(str.isascii, known))
    if lost > FOREIGN_SHARE * len(entries) and (is_ipa or len(foreign) > 2):
        fix = (
            f"pass a {MAP_SUFFIX} file with --lexicon too, in which each line has one of them and "
        )
        fix += f"then one of these: {some_of(sorted(known), 50)}"
        if is_ipa and ARPABET.issuperset(phone for phone in known if phone.isalpha()):
            fix = f"add --lexicon {IPA_NAME} to turn IPA into ARPAbet; or {fix}"
        raise HybridError(
            f"the lexicon is in {'IPA' if is_ipa else 'another phone set'}, and {owner} lacks its "
            f"phones {some_of(sorted(foreign), 40)}; {fix}"
        )
    return _translated(entries, {phone: (own(phone),) for phone in _phones_in(entries)})


def _phones_in(entries: Entries) -> set[str]:
    return {phone for ways in entries.values() for way in ways for phone in way}


def _translated(entries: Entries, table: Rewrites) -> Entries:
    def ways_of(ways: list[Pronunciation]) -> list[Pronunciation]:
        new = (tuple(unit for phone in way for unit in table[phone]) for way in ways)
        return [way for way in dict.fromkeys(new) if way]

    return {word: own for word, ways in entries.items() if (own := ways_of(ways))}


def _bare(phone: str) -> str:
    """Without marks of stress, length, tone and the like, or the slashes around IPA."""
    signs = unicodedata.normalize("NFD", phone)
    return "".join(sign for sign in signs if unicodedata.category(sign) in ("Ll", "Lu", "Lo", "Nd"))


def _lines(path: Path, encoding: str | None, example: str) -> Iterator[tuple[str, Pronunciation]]:
    """Without an `example` of a whole line, a symbol may stand alone."""
    problems = []
    count = 0
    for number, line in numbered_lines(path, encoding):
        fields = _ARROW.sub(" ", unicodedata.normalize("NFC", line)).split()
        if not fields or line.startswith("#"):
            continue
        symbol, *units = fields
        if example and not units:
            problems.append(f"{path}, line {number}: write its phones after it, as in: {example}")
        count += 1
        yield symbol, () if units == ["-"] else tuple(units or [symbol])
    refuse(f"{path} has bad lines", problems + [f"{path} is empty; write a line"] * (not count))
