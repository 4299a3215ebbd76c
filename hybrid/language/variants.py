"""How likely each way of saying a word is: "a" is seldom EY, and "for" is mostly F ER."""

import math
from collections.abc import Mapping

from hybrid.language.g2p import Pronunciation
from hybrid.language.lexicon import Lexicon

# In nats below the word's commonest pronunciation, so a word that was never heard loses nothing.
Variants = dict[str, dict[Pronunciation, float]]
EARLIER_COUNT = 20  # times that a word is heard: what an earlier estimate is worth


def estimated(
    heard: Mapping[tuple[str, Pronunciation], int], lexicon: Lexicon, earlier: Variants
) -> Variants:
    """From how often each word was said in each way. Every way gets one more."""
    found = still_true(earlier, lexicon)
    for word in sorted({word for word, _ in heard}):
        counts = {spoken: heard.get((word, spoken), 0) + 1.0 for spoken in lexicon.lookup(word)}
        odds = {spoken: math.exp(weight) for spoken, weight in found.get(word, {}).items()}
        for spoken, own in odds.items():
            counts[spoken] += EARLIER_COUNT * own / sum(odds.values())
        if len(counts) > 1:
            most = max(counts.values())
            found[word] = {spoken: round(math.log(n / most), 3) for spoken, n in counts.items()}
    return found


def still_true(variants: Variants, lexicon: Lexicon) -> Variants:
    """Without the words that have since been given other pronunciations."""
    return {word: own for word, own in variants.items() if own.keys() == {*lexicon.lookup(word)}}


def weight_of(variants: Variants, word: str, spoken: Pronunciation) -> float:
    return variants[word][spoken] if word in variants else 0.0
