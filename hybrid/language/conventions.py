"""How a text is to be read: its language, where clear evidence shows it, its case and spacing."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

from hybrid.errors import HybridError
from hybrid.language import cmudict, readings
from hybrid.language.lexicon import Lexicon
from hybrid.language.text import TURKISH_LETTER, characters, is_unspaced, words_of

ENGLISH = "en"
DOTTED_I_LANGUAGES = "tr", "az"
SAMPLE_CHARACTERS = 40_000
# Common English words that are no common words of another language, and English spellings.
_PLAINLY_ENGLISH = re.compile(
    r"and|you|your|of|it|its|she|her|his|him|our|are|were|have|been|from|for|not|but|can|could"
    r"|would|about|into|any|many|much|some|more|most|only|very|just|like|make|made|take|give|get"
    r"|got|does|did|said|one|two|four|five|seven|nine|please|call|buy|cost|costs|people|year|years"
    r"|days|hours|after|before|because|over|each|every|first|last|next|new|good|left|turn"
    r"|(th|wh|sh|kn|wr)[a-z]+|[a-z]+(ght|ing|ed|ly|ay|ow|ew|th|ther|ould|ness)|[a-z]+n't"
    r"|(i|it|he|we|you|they|that|there|let)'(m|s|d|ll|re|ve)"
)
PLAIN_SHARE = 0.1  # they make about 40% of English text
DICTIONARY_SHARE = 0.7
MOST_LOOKED_UP = 300  # words; each of thousands of books is judged
MOST_SPACED_CHARACTERS = 4.5  # on average, in a word of Chinese, Japanese or Thai
LONGEST_UNSPACED_WORD = 12
_LARGE_AMOUNT = re.compile(r"([$€£])(\d[\d,.]*) +((?:m|b|tr)illion|thousand)\b", re.IGNORECASE)


class Conventions(NamedTuple):
    language: str = ""  # a code; empty when in doubt
    has_case: bool = True
    # Cuts a run of a script that has no spaces into words.
    split: Callable[[str], list[str]] | None = None

    def cased(self, text: str) -> str:
        """With Turkish's capital I as ı, which no later step could tell from the English one."""
        if self.language not in DOTTED_I_LANGUAGES or "I" not in text:
            return text
        return re.sub(r"\w+", _with_dotless_i, text)

    def prepared(self, text: str) -> str:
        """As `cased`, and in the order in which it is said: "$5 million" ends in "dollars"."""
        if self.language != ENGLISH:
            return self.cased(text)
        return _LARGE_AMOUNT.sub(_with_currency_last, text)


def conventions_of(text: str, named: str = "", lexicon: Lexicon | None = None) -> Conventions:
    """The language is the one that is `named`, or else the lexicon's, or else the text's own."""
    sample = _sample(text)
    words = re.findall(r"(?<![^\W_])[^\W\d_]+(?:'[^\W\d_]+)*", sample.replace("’", "'"))
    language = code_of(named) or (_of_lexicon(lexicon, text) if lexicon else "") or _of_text(words)
    split: Callable[[str], list[str]] | None = None
    if lexicon and lexicon.entries and lexicon.fallback != "letters":
        split = functools.partial(_into_words, lexicon=lexicon)
    elif _lacks_spaces(sample):
        split = characters
    return Conventions(language, sample != sample.upper(), split)


def code_of(named: str) -> str:
    """From a tag such as pt-BR."""
    found = re.fullmatch(r"([a-z]{2,3})([-_]\w+)*|", named.strip().lower())
    if found is None:
        raise HybridError(f"the language {named!r} must be a code, such as en, nl or tr")
    return found[1] or ""


def acronyms_in(text: str) -> set[str]:
    """The keys of the words in capitals, in a text that has small letters too."""
    found = set(re.findall(r"\b[A-Z]{2,}\b", text))
    return {word.lower() for word in found} if found and text != text.upper() else set()


def _sample(text: str) -> str:
    step = max(len(text) // 20, SAMPLE_CHARACTERS // 20)
    return "".join(text[at : at + SAMPLE_CHARACTERS // 20] for at in range(0, len(text), step))


def _of_lexicon(lexicon: Lexicon, text: str) -> str:
    """The one whose words for the digits it has. Trying all is slow, and only numerals need it."""
    if lexicon.fallback == "cmudict":
        return ENGLISH

    def known(language: str) -> int:
        return sum(word in lexicon.entries for word in readings.digit_words(language))

    if known(ENGLISH) >= 5:
        return ENGLISH
    if not (lexicon.entries and re.search(r"\d", text)):
        return ""
    best = max([ENGLISH, *readings.languages()], key=known)
    return best if known(best) >= (3 if best == ENGLISH else 5) else ""


def _of_text(words: list[str]) -> str:
    """Names are no evidence, and neither are short words that many languages share."""
    has_case = not all(map(str.isupper, words))
    common = [word for word in words[1:] if not (has_case and word[0].isupper())]
    lower = [word.lower() for word in words[:1] + common]
    english = sum(bool(_PLAINLY_ENGLISH.fullmatch(word)) for word in lower)
    turkish = sum(bool(TURKISH_LETTER.search(word)) for word in words[:1] + common)
    if turkish > english:
        return "tr"
    if english < max(PLAIN_SHARE * len(lower), 1):
        return ""
    judged = [word.lower() for word in common] or lower
    judged = judged[:: len(judged) // MOST_LOOKED_UP + 1]
    listed = sum(bool(cmudict.pronunciations(word)) for word in judged)
    return ENGLISH if listed >= DICTIONARY_SHARE * len(judged) else ""


def _lacks_spaces(sample: str) -> bool:
    """Text that has been cut into words already has short runs, with spaces between them."""
    if not is_unspaced(sample):
        return False
    lines = (
        [word for word in line.split() if is_unspaced(f"{word} ")] for line in sample.split("\n")
    )
    runs = [own for own in lines if own]
    sizes = [len(characters(run)) for own in runs for run in own]
    has_spaces = any(len(own) > 1 for own in runs)
    return sum(sizes) / len(sizes) > MOST_SPACED_CHARACTERS / (1 if has_spaces else 2)


def _into_words(run: str, lexicon: Lexicon) -> list[str]:
    """As few words of the lexicon as possible. Punctuation stays with the word before it."""
    if all(map(lexicon.lookup, words_of(run))):
        return [run]
    best = [(0.0, 0)]  # the cost up to each place, and the last word's start
    for stop in range(1, len(run) + 1):
        choices = []
        for start in range(max(stop - LONGEST_UNSPACED_WORD, 0), stop):
            own = words_of(run[start:stop])
            known = len(own) == 1 and lexicon.lookup(own[0]) and (not start or words_of(run[start]))
            choices.append((best[start][0] + (1 if known else 10 * (stop - start) + 1), start))
        best.append(min(choices))
    cuts = [len(run)]
    while cuts[-1]:
        cuts.append(best[cuts[-1]][1])
    return [run[start:stop] for start, stop in zip(cuts[:0:-1], cuts[-2::-1], strict=True)]


def _with_dotless_i(word: re.Match[str]) -> str:
    return word[0] if re.fullmatch("[IVX]+", word[0]) else word[0].replace("I", "ı")


def _with_currency_last(amount: re.Match[str]) -> str:
    return f"{amount[2]} {amount[3]} {readings.CURRENCIES[amount[1]][1]}"
