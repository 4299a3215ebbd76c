"""Which decoder a task gets."""

import math

from hybrid.decoding.ctc import BestPathDecoder
from hybrid.decoding.ctc_words import CtcWords
from hybrid.decoding.exact import ExactDecoder
from hybrid.decoding.hotwords import Weighted
from hybrid.decoding.letters import LetterDecoder
from hybrid.decoding.paths import PathDecoder
from hybrid.decoding.second_pass import SecondPass, Speller
from hybrid.decoding.task import BEST_PATH, Task
from hybrid.decoding.tree import TreeDecoder, uses_tree
from hybrid.errors import HybridError
from hybrid.graph.ctc import CtcUnits
from hybrid.language.grammar import Grammar
from hybrid.language.ngrams import Ngrams
from hybrid.language.spelling import is_spelt
from hybrid.language.text import key_of

GRAMMAR_BOOST = 3.0  # nats for a hot word where a JSGF grammar allows it


def decoder_for(task: Task) -> PathDecoder:
    if task.grammar == BEST_PATH:
        return BestPathDecoder(task)
    if is_spelt(task.grammar):
        return LetterDecoder(task)
    decoder = TreeDecoder(task) if uses_tree(task) else ExactDecoder(task)
    if isinstance(task.units, CtcUnits):
        return CtcWords(decoder) if isinstance(task.grammar, Ngrams) else decoder
    return SecondPass(decoder, Speller(decoder), {}) if can_spell(task) else decoder


def can_spell(task: Task) -> bool:
    """Whether OOV words can be heard. Only an n-gram model leaves room for them."""
    units = task.units
    has_letters = (
        units.spells if isinstance(units, CtcUnits) else task.lexicon.fallback == "letters"
    )
    is_wanted = task.settings.decoding.unknown_share > 0 and isinstance(task.grammar, Ngrams)
    is_open = task.grammar == BEST_PATH or is_spelt(task.grammar)
    return is_open or (has_letters and is_wanted and units.silence_columns > 0)


def with_hotwords(decoder: PathDecoder, hotwords: Weighted) -> PathDecoder:
    """A decoder from `decoder_for`, which stays as it is and shares its tables with the new one."""
    if not hotwords:
        return decoder
    if isinstance(grammar := decoder.task.grammar, Grammar):
        return ExactDecoder(decoder.task.changed(grammar=_boosted(grammar, hotwords)))
    if isinstance(decoder, SecondPass):
        return SecondPass(decoder.first, decoder.speller, hotwords)
    return SecondPass(decoder, None, hotwords)


def _boosted(grammar: Grammar, hotwords: Weighted) -> Grammar:
    boosts: dict[str | None, float] = {
        key_of(word): (GRAMMAR_BOOST + math.log(weight)) / len(words)
        for words, weight in hotwords.items()
        for word in words
    }
    if outside := sorted(map(str, boosts.keys() - set(grammar.words))):
        raise HybridError(f"the grammar lacks the hot words {', '.join(outside)}; add them to it")
    edges = [
        edge._replace(log_probability=edge.log_probability + boosts.get(edge.word, 0.0))
        for edge in grammar.edges
    ]
    return grammar._replace(edges=edges)
