"""Giving a task another grammar, more words, or other decoding settings."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hybrid.data.texts import Texts, read_texts
from hybrid.decoding.task import Sentences, Task, check_decoding
from hybrid.errors import HybridError, refuse
from hybrid.graph.compiler import Compiler
from hybrid.graph.units import Units
from hybrid.language import kneser_ney, mixing, phones, spelling
from hybrid.language.arpa import is_arpa, read_arpa
from hybrid.language.jsgf import read_jsgf
from hybrid.language.lexicon import Lexicon, read_lexicons
from hybrid.language.ngrams import MARKERS, Ngrams
from hybrid.language.prose import Text
from hybrid.language.rescorer import Rescorer
from hybrid.language.spelling import is_spelt
from hybrid.progress import log, some_of
from hybrid.settings import Settings, flatten

AnyTask = TypeVar("AnyTask", bound=Task)
Lexicons = str | Path | Sequence[str | Path] | None
# A lexicon that knows less of an n-gram model's running words is likely in another language.
LEAST_KNOWN_SHARE = 0.5
OWN_TEXT_ORDER = 3
_ADJUSTABLE = ("decoding.", "timing.", "lexicon.", "alignment.", "encoder.name", "encoder.embed")


def lexicon_from(sources: Lexicons, encoding: str | None) -> Lexicon | None:
    if not sources:
        return None
    return read_lexicons([sources] if isinstance(sources, str | Path) else sources, encoding)


def read_grammar(source: str | Path, encoding: str | None) -> Sentences:
    if str(source) in ("word", "loop"):
        return str(source)
    if not Path(source).exists():
        raise HybridError(
            f"there is no grammar file {source}; give word, loop, or a JSGF or ARPA file"
        )
    return (read_arpa if is_arpa(Path(source), encoding) else read_jsgf)(Path(source), encoding)


def with_guesses(
    lexicon: Lexicon,
    words: Collection[str],
    units: Collection[str] | None,
    settings: Settings,
    again: bool = False,
    acronyms: Collection[str] = (),
) -> Lexicon:
    """With guesses for the words that it lacks, or `again` for all, if the settings allow it.

    The guesses are listed in a warning.
    """
    if not settings.lexicon.guess or settings.units.kind == "words":
        return lexicon
    wanted = [word for word in dict.fromkeys(words) if again or not lexicon.lookup(word)]
    extended = lexicon.with_guesses(wanted, units, acronyms)
    if new := [word for word in wanted if word in extended.guessed]:
        shown = [f"{word} ({' '.join(extended.entries[word][0])})" for word in new]
        log.warning(
            f"guessed {len(new)} pronunciation(s): {some_of(shown)}. `hybrid pronounce` lists "
            "guesses as a lexicon; correct them there, and pass that file with --lexicon"
        )
    return extended


def lexicon_for(
    grammar: Sentences,
    name: str,
    lexicon: Lexicon,
    source: Lexicon,
    units: Units,
    settings: Settings,
) -> Lexicon:
    """`lexicon` with an entry for each word of the grammar, from `source` or by a guess."""
    if isinstance(grammar, str) or is_spelt(grammar):
        return lexicon
    words = grammar.spoken_words if isinstance(grammar, Ngrams) else grammar.words
    found = {
        word: spoken
        for word in words
        if (spoken := lexicon.entries.get(word) or source.lookup(word))
    }
    written = {word: source.spellings[word] for word in found.keys() & source.spellings}
    known = Lexicon(found, written, guessed=source.guessed.intersection(found))
    if not isinstance(grammar, Ngrams) or _shares_enough(grammar, name, found):
        guesses = with_guesses(
            source, [word for word in words if word not in found], units.index, settings
        )
        new = {word: guesses.entries[word] for word in words if word in guesses.guessed}
        known = known.merged(Lexicon(new, guessed=frozenset(new), guesser=guesses.guesser))
    lexicon = dataclasses.replace(
        known.merged(lexicon), spellings=known.spellings | lexicon.spellings
    )
    compiler = Compiler(units, lexicon)
    missing = [word for word in words if not compiler.pronunciations(word)]
    if not isinstance(grammar, Ngrams):
        refuse(f"{name} cannot be used", [f"{name}: {one}" for one in compiler.problems(missing)])
    elif len(missing) == len(words):
        raise HybridError(
            f"{name} has no word that the model can pronounce; add them with --lexicon"
        )
    elif missing:
        log.warning(
            f"{name}: leaving out words that the model cannot pronounce: {some_of(missing)}"
        )
    return lexicon


def with_lexicon(task: AnyTask, lexicon: Lexicon) -> AnyTask:
    """The words of a task lexicon join the vocabulary, if the model has their phones."""
    if task.settings.units.kind == "words":
        raise HybridError(
            "this model has whole words, not phones, so a lexicon cannot add to it; use `hybrid "
            "finetune`"
        )
    entries = phones.in_phones_of(lexicon.entries, task.units.index, "the model")
    unusable = [word for word, ways in entries.items() if not task.units.usable(word, ways)]
    if kept := [word for word in unusable if task.compiler.pronunciations(word)]:
        lacked = {phone for word in kept for way in entries[word] for phone in way}
        log.warning(
            f"keeping the model's own pronunciations of {some_of(kept)}, since it lacks the phones "
            f"{some_of(sorted(lacked.difference(task.units.index)))}; respell those entries"
        )
    for word in kept:
        entries[word] = task.lexicon.lookup(word)
    lexicon = dataclasses.replace(lexicon, entries=entries)
    if lexicon.rules:  # they go before the model's own entries, which are another language's
        ruled = {word: lexicon.lookup(word) for word in task.lexicon.entries}
        usable = {word: ways for word, ways in ruled.items() if task.units.usable(word, ways)}
        task = task.changed(lexicon=task.lexicon.merged(Lexicon(usable)))
    task = task.changed(lexicon=task.lexicon.merged(lexicon))
    wanted = list(dict.fromkeys(task.vocabulary + lexicon.task_words()))
    if left_out := [word for word in wanted if not task.compiler.pronunciations(word)]:
        log.warning(f"leaving out {some_of(left_out)}: {task.compiler.problems(left_out)[0]}")
    task.vocabulary = [word for word in wanted if task.compiler.pronunciations(word)]
    return task


def with_own_text(task: AnyTask, text: Text, name: str, share: float) -> AnyTask:
    """The model with the text's n-grams mixed into its own."""
    if not isinstance(task.grammar, Ngrams):
        raise HybridError(
            f"{name} can be mixed only into an n-gram model, and this model has none; make one "
            "with `hybrid lm`, and pass it as --grammar"
        )
    if is_spelt(task.grammar):
        own = spelling.of_sentences(text.sentences(), task.lexicon)
        return task.changed(grammar=mixing.interpolate(task.grammar, own, share))
    own = kneser_ney.estimate(text.vocabulary, text.tokens, OWN_TEXT_ORDER)
    lexicon = with_guesses(
        task.lexicon, own.spoken_words, task.units.index, task.settings, acronyms=text.acronyms
    )
    found = {word: spoken for word in own.spoken_words if (spoken := lexicon.lookup(word))}
    task = task.changed(
        lexicon=lexicon.merged(Lexicon(found, guessed=lexicon.guessed)),
        grammar=mixing.interpolate(task.grammar, own, share),
    )
    if missing := [word for word in own.spoken_words if not task.compiler.pronunciations(word)]:
        log.warning(
            f"{name}: these words cannot be pronounced, so they are left out: {some_of(missing)}; "
            "give their pronunciations with --lexicon"
        )
    return task


def reconfigured(
    task: AnyTask,
    grammar: str | Path | None,
    lexicon: Lexicons,
    text: Texts | None,
    changes: Mapping[str, Any] | None,
    encoding: str | None,
    rescorer: tuple[str, Rescorer] | None = None,
) -> AnyTask:
    settings = task.settings.updated(changes)
    fixed = [
        key
        for key in flatten(changes or {})
        if not key.startswith(_ADJUSTABLE) or key == "timing.constraint_trim"
    ]
    refuse(
        "some settings are fixed",
        [f"{key} is fixed by training; train again to change it" for key in fixed],
    )
    task = task.changed(settings=settings)
    if added := lexicon_from(lexicon, encoding):
        task = with_lexicon(task, added)
    if grammar is not None:
        sentences = read_grammar(grammar, encoding)
        known = task.lexicon
        extended = lexicon_for(sentences, str(grammar), known, known, task.units, settings)
        # Another recogniser would bring words that the new grammar leaves out.
        settings = settings.updated({"decoding.proposals": False}).updated(changes)
        task = task.changed(settings=settings, grammar=sentences, lexicon=extended, rescorer=None)
    if text:
        read = read_texts(text, None, encoding, settings.lexicon.language, task.lexicon)
        task = with_own_text(task, read, "the text", settings.decoding.text_share)
    if added and grammar is None:
        task = with_new_words(task, added.task_words())
    if rescorer is not None:
        task = with_rescorer(task, *rescorer)
    check_decoding(settings, task.grammar, task.has_templates, task.rescorer_in_use is not None)
    return task


def with_rescorer(task: AnyTask, name: str, rescorer: Rescorer) -> AnyTask:
    if not isinstance(task.grammar, Ngrams):
        raise HybridError(
            f"{name} can rescore only an n-gram model, and this model has none; make one with "
            "`hybrid lm`, and pass it as --grammar"
        )
    if _share_of(task.grammar, set(rescorer.vocabulary)) < LEAST_KNOWN_SHARE:
        raise HybridError(
            f"{name} shares few words with the n-gram model; train both on the same text"
        )
    return task.changed(rescorer=rescorer)


def with_new_words(task: AnyTask, words: Sequence[str]) -> AnyTask:
    """Where the grammar is an n-gram model, the words that it lacks join it as rare unigrams."""
    if not isinstance(task.grammar, Ngrams):
        return task
    if is_spelt(task.grammar):
        words = [token for word in words for token in spelling.tokens_of(word, task.lexicon)]
    new = [word for word in dict.fromkeys(words) if word not in task.grammar.index]
    return task.changed(grammar=mixing.with_unigrams(task.grammar, new)) if new else task


def _share_of(ngrams: Ngrams, known: Collection[str]) -> float:
    """How many of the model's running words are known, from 0 to 1."""
    chances = np.exp(ngrams.log_probabilities[1 + len(MARKERS) : 1 + len(ngrams.vocabulary)])
    is_known = [word in known for word in ngrams.spoken_words]
    return float(chances[is_known].sum() / max(chances.sum(), 1e-30))


def _shares_enough(ngrams: Ngrams, name: str, known: Collection[str]) -> bool:
    share = _share_of(ngrams, known)
    words = len(ngrams.spoken_words)
    if share < LEAST_KNOWN_SHARE and known:
        log.warning(
            f"{name} shares few words with the lexicon: {len(known):,} of its {words:,}, "
            "so the others are not guessed; check that the two are in the same language and "
            "alphabet, or pass a larger --lexicon"
        )
    return share >= LEAST_KNOWN_SHARE
