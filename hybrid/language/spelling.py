"""N-gram models over letters, for an open vocabulary. They can spell any OOV word, and price it.

A token is a letter, or what else has units of its own. The last one of a word ends in a space.
"""

import itertools
import random
from collections.abc import Iterable, Sequence

from hybrid.language import kneser_ney
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.prose import text_of

WORD_ORDER = 4
SENTENCE_ORDER = 7
MOST_WORDS = 30_000
WORDS_IN_SENTENCE = 8  # so that it knows that a word may follow a word
WORD_END = " "
UNKNOWN_LETTER = -8.0  # nats


def is_spelt(grammar: object) -> bool:
    """Whether it is such a model. Its commonest tokens come first."""
    return isinstance(grammar, Ngrams) and any(
        one.endswith(WORD_END) for one in grammar.spoken_words[:200]
    )


def tokens_of(word: str, lexicon: Lexicon) -> list[str]:
    """Cut wherever both sides keep their units. A word with an entry of its own stays whole."""
    units = lexicon.letters(word)
    cuts = list(range(1, len(word)))
    if lexicon.rules or len(units) != len(word):
        sides = ((cut, lexicon.letters(word[:cut]), lexicon.letters(word[cut:])) for cut in cuts)
        sizes = {
            len(left): cut for cut, left, right in sides if left and right and left + right == units
        }
        cuts = list(sizes.values())
    if lexicon.fallback == "letters" and lexicon.entries.get(word, [units]) != [units]:
        return [word + WORD_END]
    *first, last = (word[start:stop] for start, stop in itertools.pairwise([0, *cuts, len(word)]))
    return [*first, last + WORD_END]


def words_from(tokens: Sequence[str]) -> list[str]:
    return "".join(tokens).split()


def of_sentences(
    sentences: Iterable[Sequence[str]], lexicon: Lexicon, order: int = SENTENCE_ORDER
) -> Ngrams:
    spelt: dict[str, list[str]] = {}

    def tokens_in(words: Sequence[str]) -> list[str]:
        spelt.update((word, tokens_of(word, lexicon)) for word in words if word not in spelt)
        return [token for word in words for token in spelt[word]]

    text = text_of(map(tokens_in, sentences))
    return kneser_ney.estimate(text.vocabulary, text.tokens, order)


def of_words(words: Sequence[str], lexicon: Lexicon) -> Ngrams:
    """From different words: a rare word is unlike the commonest."""
    sample = random.Random(0).sample(list(words), min(len(words), MOST_WORDS))
    firsts = range(0, len(sample), WORDS_IN_SENTENCE)
    return of_sentences(
        (sample[first:][:WORDS_IN_SENTENCE] for first in firsts), lexicon, WORD_ORDER
    )


def log_probability(model: Ngrams, tokens: Sequence[str]) -> float:
    known = [model.index[token] for token in tokens if token in model.index]
    logs = model.scores_along(known)
    return float(logs.clip(2 * UNKNOWN_LETTER).sum()) + UNKNOWN_LETTER * (len(tokens) - len(known))
