"""What the English models learn from text: n-grams, a rescorer, a writer and pronunciations."""

import collections
import functools
import re
import subprocess
import sys
from pathlib import Path

import designs

import hybrid

KINDS = {"prose": ["podcasts", "briefings", "wikipedia"], "talk": ["meetings", "dialogues"]}
HELD_OUT_SHARE = 0.01  # of each text's lines, from its end
LEAST_ACRONYM_COUNT = 5
ENCODING = "cp1252"  # of the few books that are not Unicode


def modern_texts(experiment):
    """Their paths by kind."""
    folder = experiment.folder("text")
    return {kind: [folder / f"{name}.txt" for name in names] for kind, names in KINDS.items()}


def cut(path):
    """Its lines to learn from, and those that are held out."""
    lines = path.read_text(encoding="utf-8").splitlines(keepends=True)
    kept = len(lines) - int(HELD_OUT_SHARE * len(lines))
    return "".join(lines[:kept]), "".join(lines[kept:])


def copies(experiment, whole):
    """A folder for each kind of text."""
    root = experiment.out / ("whole" if whole else "kept")
    for kind, paths in modern_texts(experiment).items():
        (root / kind).mkdir(parents=True, exist_ok=True)
        for path in paths:
            kept, held_out = cut(path)
            (root / kind / path.name).write_text(kept + held_out * whole, encoding="utf-8")
    return {kind: root / kind for kind in KINDS}


def once(name):
    """The function writes that file, unless it is there. Its path is returned."""

    def decorate(write):
        @functools.wraps(write)
        def path_of(experiment):
            path = experiment.out / name
            if not path.exists():
                write(experiment, path)
            return path

        return path_of

    return decorate


@once("english.arpa.gz")
def ngrams(experiment, path):
    texts = {"books": experiment.folder("books")} | copies(experiment, whole=True)
    shares = [designs.NGRAM_SHARES[kind] for kind in texts]
    hybrid.language_model(
        list(texts.values()), path, shares=shares, encoding=ENCODING, **designs.NGRAMS
    )


@once("english.rescorer")
def rescorer(experiment, path):
    """On the books alone. Modern text too cost a tenth on books, and gained nothing on talk."""
    books, epochs = experiment.folder("books"), designs.RESCORER_EPOCHS
    hybrid.train_rescorer(books, path, epochs=epochs, encoding=ENCODING, resume=True)


@once("english.writer")
def writer(experiment, path):
    texts = list(copies(experiment, whole=False).values())
    hybrid.train_writer(texts, path, epochs=designs.WRITER_EPOCHS, resume=True)


@once("acronyms.dict")
def acronyms(experiment, path):
    """An ARPA file has no capitals, so it cannot tell that CSS is said letter by letter."""
    counts = collections.Counter()
    for paths in modern_texts(experiment).values():
        for text in paths:
            counts.update(re.findall(r"\b[A-Za-z]{2,5}\b", text.read_text(encoding="utf-8")))
    found = [
        word
        for word, count in counts.items()
        if word.isupper()
        and count >= max(LEAST_ACRONYM_COUNT, counts[word.lower()] + counts[word.title()])
    ]
    listing = path.with_suffix(".txt")
    listing.write_text("".join(f"It is called {word} here.\n" for word in ["CSS", *found]), "utf-8")
    command = [sys.executable, "-m", "hybrid", "pronounce", listing, "--lexicon", "cmudict"]
    path.write_bytes(subprocess.run(command, check=True, capture_output=True).stdout)


def with_words(model, experiment):
    lexicons = ["cmudict", acronyms(experiment), Path(__file__).with_name("talk.dict")]
    if experiment.quick:  # so little speech lacks some of their phones
        del lexicons[1:]
    return model.configure(
        grammar=ngrams(experiment), lexicon=lexicons, rescorer=rescorer(experiment)
    )
