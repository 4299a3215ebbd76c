"""ARPA language models, as unigrams or backed-off bigrams."""

import math
import re
from collections.abc import Callable, Iterable

from hybrid.errors import HybridError
from hybrid.graph.grammar import Edge, Grammar
from hybrid.graph.text import words_of
from hybrid.progress import log, some_of

_START, _BACKOFF, _FINAL = 0, 1, 2
_NEVER = -98 * math.log(10)  # ARPA writes -99 for log 0
Ngrams = dict[tuple[str, ...], tuple[float, float]]


def parse_arpa(text: str, name: str, is_known: Callable[[str], bool]) -> Grammar:
    """Words that `is_known` refuses are left out with a warning: such models often hold more."""
    ngrams = _read(enumerate(text.split("\n"), 1), name)
    listed = [
        gram[0] for gram in ngrams if len(gram) == 1 and gram[0] not in ("<s>", "</s>", "<unk>")
    ]
    words = [word for word in listed if is_known(word)]
    if not words:
        raise HybridError(
            f"{name} has no word that the model can pronounce; add them with --lexicon"
        )
    if unknown := sorted(set(listed) - set(words)):
        log.warning(
            f"{name}: leaving out words that the model cannot pronounce: {some_of(unknown)}"
        )
    histories = {gram[0] for gram, (_, backoff) in ngrams.items() if len(gram) == 2 or backoff}
    before, after = {"</s>": _FINAL}, {"<s>": _START}
    edges = []
    for place, word in enumerate(words):
        before[word] = 3 + 2 * place
        after[word] = 4 + 2 * place if word in histories else _BACKOFF
        edges.append(Edge(before[word], after[word], word))
    edges += [
        Edge(_BACKOFF, node, None, ngrams.get((word,), (0, 0))[0]) for word, node in before.items()
    ]
    edges += [
        Edge(node, _BACKOFF, None, ngrams.get((word,), (0, 0))[1])
        for word, node in after.items()
        if node != _BACKOFF
    ]
    for gram, (log_probability, _) in ngrams.items():
        if len(gram) == 2 and gram[0] in after and gram[1] in before:
            edges.append(Edge(after[gram[0]], before[gram[1]], None, log_probability))
    return Grammar([edge for edge in edges if edge.log_probability > _NEVER], _FINAL)


def _read(lines: Iterable[tuple[int, str]], name: str) -> Ngrams:
    """Each n-gram's log probability and backoff weight, in natural logs."""
    ngrams: Ngrams = {}
    order, highest = -1, 0  # order -1 is the free text before \data\, and 0 the counts
    for number, line in lines:
        fields = line.split()
        heading = line.strip().lower()
        if heading == "\\data\\":
            order = 0
        elif order >= 0 and (section := re.fullmatch(r"\\(\d{1,2})-grams:", heading)):
            order = highest = int(section[1])
        elif order > 0 and heading == "\\end\\":
            break
        elif fields and order in (1, 2):
            try:
                numbers = [
                    float(field) * math.log(10) for field in (fields[0], *fields[1 + order :])
                ]
            except ValueError:
                numbers = []
            if (
                len(fields) <= order
                or len(numbers) not in (1, 2)
                or not all(n < math.inf for n in numbers)
            ):
                raise HybridError(
                    f"{name}, line {number}: expected a log probability, {order} word(s) and "
                    f"perhaps a backoff weight; got {line.strip()!r}"
                )
            gram = tuple("".join(words_of(word)) or word.lower() for word in fields[1 : 1 + order])
            ngrams[gram] = numbers[0], sum(numbers[1:])
    else:
        raise HybridError(f"{name} ends before \\end\\; it is cut off, so copy it again")
    if highest > 2:
        log.warning(f"{name} is a {highest}-gram model; using its unigrams and bigrams only")
    return ngrams
