"""Giving a trained model another grammar, more words, or other decoding settings."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hybrid.errors import HybridError, refuse
from hybrid.files import read_text
from hybrid.graph.arpa import parse_arpa
from hybrid.graph.compiler import Compiler
from hybrid.graph.grammar import Grammar
from hybrid.graph.jsgf import parse_jsgf
from hybrid.graph.lexicon import Lexicon, read_lexicons
from hybrid.models.decoder import check_decoding
from hybrid.models.model import Model
from hybrid.progress import log, some_of
from hybrid.settings import flatten

Lexicons = str | Path | Sequence[str | Path] | None


def lexicon_from(sources: Lexicons, encoding: str | None) -> Lexicon | None:
    if not sources:
        return None
    return read_lexicons([sources] if isinstance(sources, str | Path) else sources, encoding)


def grammar_from(source: str | Path, compiler: Compiler, encoding: str | None) -> Grammar | str:
    if str(source) in ("word", "loop"):
        return str(source)
    if not Path(source).exists():
        raise HybridError(
            f"there is no grammar file {source}; give word, loop, or a JSGF or ARPA file"
        )
    text = read_text(Path(source), encoding)
    if re.search(r"^\s*\\data\\\s*$", text, re.MULTILINE | re.IGNORECASE):
        return parse_arpa(text, str(source), lambda word: bool(compiler.pronunciations(word)))
    grammar = parse_jsgf(text, str(source))
    refuse(
        f"{source} cannot be used",
        [f"{source}: {problem}" for problem in compiler.problems(grammar.words)],
    )
    return grammar


def with_lexicon(model: Model, lexicon: Lexicon) -> Model:
    """The words of a task lexicon join the vocabulary, if the model has their phones."""
    if model.settings.units.kind == "words":
        raise HybridError(
            "this model has whole words, not phones, so a lexicon cannot add to it; use `hybrid "
            "finetune`"
        )
    model = model.changed(lexicon=model.lexicon.merged(lexicon))
    wanted = list(dict.fromkeys(model.vocabulary + lexicon.task_words()))
    if left_out := [word for word in wanted if not model.compiler.pronunciations(word)]:
        log.warning(f"leaving out {some_of(left_out)}: {model.compiler.problems(left_out)[0]}")
    model.vocabulary = [word for word in wanted if model.compiler.pronunciations(word)]
    return model


def reconfigured(
    model: Model,
    grammar: str | Path | None,
    lexicon: Lexicons,
    changes: Mapping[str, Any] | None,
    encoding: str | None,
) -> Model:
    settings = model.settings.updated(changes)
    fixed = [
        key
        for key in flatten(changes or {})
        if not key.startswith(("decoding.", "timing.")) or key == "timing.constraint_trim"
    ]
    refuse(
        "some settings are fixed",
        [f"{key} is fixed by training; train again to change it" for key in fixed],
    )
    model = model.changed(settings=settings)
    if added := lexicon_from(lexicon, encoding):
        model = with_lexicon(model, added)
    if grammar is not None:
        model.grammar = grammar_from(grammar, model.compiler, encoding)
    check_decoding(settings, model.grammar)
    return model
