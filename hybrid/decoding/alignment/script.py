"""A transcript ready to align: its words as written, each with the ways that it can be said."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

from hybrid.decoding.configure import with_guesses
from hybrid.decoding.task import Task
from hybrid.errors import refuse
from hybrid.graph.compiler import Compiler
from hybrid.language.conventions import ENGLISH, acronyms_in, conventions_of
from hybrid.language.grammar import Edge, Grammar
from hybrid.language.lexicon import Lexicon
from hybrid.language.text import words_of
from hybrid.language.transcript import Reading, tokens_of, ways_to_say
from hybrid.progress import log, some_of

READING_COST = 0.1  # nats for each place down the list, which only settles ties


class Entry(NamedTuple):
    written: str
    readings: list[Reading]  # none, if the model cannot pronounce it
    doubt: int  # as for a `Token`
    after_tag: bool
    before_tag: bool
    part: int  # which of the texts it is from


class Script(NamedTuple):
    entries: list[Entry]
    compiler: Compiler  # which knows the guessed words too
    is_foreign: bool = False  # to the model, as far as its words show


class Numbered(NamedTuple):
    """Some entries as a grammar. Node n lies before entry n; the nodes inside readings follow."""

    grammar: Grammar
    entry_of_node: list[int]
    tagged: list[int]  # the nodes where a tag, or a word that cannot be pronounced, stands


def script_of(task: Task, texts: Sequence[str], label: str) -> Script:
    """Words that a model cannot guess are refused; those that guessing fails on are only named."""
    is_word = functools.cache(lambda word: bool(task.compiler.pronunciations(word)))
    whole = " ".join(texts)
    conventions = conventions_of(whole, task.settings.lexicon.language, task.lexicon)
    say = functools.cache(lambda written: ways_to_say(written, is_word, conventions))
    entries = []
    for part, text in enumerate(texts):
        tokens = tokens_of(text, conventions)
        tags = [False, *(token.is_tag for token in tokens), False]
        entries += [
            Entry(
                token.written, say(token.written), token.doubt, tags[place], tags[place + 2], part
            )
            for place, token in enumerate(tokens)
            if not token.is_tag
        ]
    needed = [word for entry in entries for reading in entry.readings for word in reading]
    known = {word: task.compiler.pronunciations(word) for word in needed if is_word(word)}
    # Those that it has only with phones that the model lacks are guessed too.
    guesses = with_guesses(
        task.lexicon,
        [word for word in needed if word not in known],
        task.units.index,
        task.settings,
        again=True,
        acronyms=acronyms_in(whole),
    )
    usable = Compiler(task.units, guesses)
    compiler = Compiler(
        task.units, Lexicon({word: usable.pronunciations(word) for word in set(needed)})
    )
    lost = [
        entry
        for entry in entries
        if not entry.doubt and not any(_can_say(compiler, one) for one in entry.readings)
    ]
    unknown = [word for entry in lost for word in entry.readings[0]]
    can_guess = guesses.guesser is not None and task.settings.lexicon.guess
    are_numerals = not conventions.language and all(re.search(r"\d", word) for word in unknown)
    if len(lost) == len(entries) or not (can_guess or are_numerals or task.units.topology == "ctc"):
        refuse(
            f"{label} cannot be aligned", [f"{label}: {one}" for one in usable.problems(unknown)]
        )
    elif lost:
        log.warning(
            f"{label}: cannot pronounce {some_of([entry.written for entry in lost])}, so that is "
            "marked as not found; give its pronunciation with --lexicon, "
            "or for a number pass --language"
        )
    sayable = (
        entry._replace(readings=[one for one in entry.readings if _can_say(compiler, one)])
        for entry in entries
    )
    return Script(list(sayable), compiler, _is_foreign(task, whole, conventions.language))


def _is_foreign(task: Task, text: str, language: str) -> bool:
    """Whether most of its words are new to the lexicon. A CTC model has none, so nothing tells."""
    lexicon = task.lexicon
    if task.units.topology == "ctc":
        return language != ENGLISH
    words = [word for word in words_of(text) if not re.search(r"\d", word)]
    listed = (word for word in words if word in lexicon.entries or lexicon.fallback != "letters")
    known = [word for word in listed if lexicon.lookup(word) and word not in lexicon.guessed]
    return 2 * sum(map(len, known)) < sum(map(len, words))


def numbered(entries: Sequence[Entry]) -> Numbered:
    edges = []
    entry_of_node = list(range(len(entries) + 1))
    tagged = []
    for place, entry in enumerate(entries):
        nodes: dict[Reading, int] = {(): place}  # readings share their beginnings
        for rank, reading in enumerate(entry.readings):
            for length in range(1, len(reading)):
                if reading[:length] not in nodes:
                    nodes[reading[:length]] = len(entry_of_node)
                    entry_of_node.append(place)
                    edges.append(
                        Edge(
                            nodes[reading[: length - 1]],
                            nodes[reading[:length]],
                            reading[length - 1],
                        )
                    )
            edges.append(Edge(nodes[reading[:-1]], place + 1, reading[-1], -READING_COST * rank))
        if not entry.readings:
            edges.append(Edge(place, place + 1, None))
        if entry.doubt and (place == 0 or entries[place - 1].doubt != entry.doubt):
            length = sum(other.doubt == entry.doubt for other in entries[place : place + 16])
            edges.append(Edge(place, place + length, None))
        tagged += [place] * (entry.after_tag or not entry.readings or bool(entry.doubt))
        tagged += [place + 1] * entry.before_tag
    return Numbered(Grammar(edges, len(entries)), entry_of_node, tagged)


def _can_say(compiler: Compiler, reading: Reading) -> bool:
    return all(map(compiler.pronunciations, reading))
