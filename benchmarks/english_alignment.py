"""Align real speech with `english`: python benchmarks/english_alignment.py [NAME...]

HYBRID_MODEL names another model. The corpora are those of recipes/english, arctic and mboshi.
"""

import csv
import itertools
import json
import logging.handlers
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from sphinx_peer import RATE, Sphinx, samples_of
from timing import peak_gigabytes, run_each, run_hybrid

import hybrid

MODEL = os.environ.get("HYBRID_MODEL", "english")
NOISE_CLIPS = 5  # of five seconds, in one noise
TOLERANCE_SECONDS = 0.05
CHOOSING_READERS = 7


class Sentence(NamedTuple):
    """Of a transcript. One that nobody says has no times."""

    text: str
    start: float | None = None
    end: float | None = None


def write_untidy(folder, spoken, others, seed=0):
    """A recording and its transcript, with one fault of each kind in every sixteen sentences."""
    rng, sentences = np.random.default_rng(seed), []
    noises = sorted(hybrid.find_corpus("noise").rglob("5-*.ogg"))  # the fold that was held out
    with soundfile.SoundFile(folder / "talk.flac", "w", RATE, 1) as file:
        for number, one in enumerate(spoken):
            fault, other = number % 16, others[rng.integers(len(others))]
            if fault == 2:
                file.write(samples_of(other))
            if fault == 6:
                sentences.append(Sentence(other.text))
            for path in rng.choice(noises, NOISE_CLIPS) if fault == 10 else ():
                file.write(0.3 * samples_of(hybrid.Utterance(path)))
            start = file.frames / RATE
            file.write(samples_of(one))
            if fault != 14:
                sentences.append(Sentence(one.text, start, file.frames / RATE))
        seconds = file.frames / RATE
    (folder / "talk.txt").write_text("\n".join(f"{one.text.capitalize()}." for one in sentences))
    return sentences, seconds


def align_untidy(spoken, others):
    """The shares of spoken words in their sentence and of unspoken ones not found; the costs."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sentences, seconds = write_untidy(folder, spoken, others)
        cost = run_hybrid("align", MODEL, folder, "--out", folder / "out", "--format", "json")
        words = json.loads((folder / "out" / "talk.json").read_text())["words"]
    inside, refused = [], []
    owners = [one for one in sentences for _ in one.text.split()]
    for word, owner in zip(words, owners, strict=True):
        if owner.start is None:
            refused.append(not word["found"])
        else:
            outside = max(owner.start - word["start"], word["end"] - owner.end)
            inside.append(word["found"] and outside <= TOLERANCE_SECONDS)
    print(
        f"{seconds / 60:.0f} min: {np.mean(inside):.2%} of {len(inside):,} spoken words in their "
        f"sentence, {np.mean(refused):.1%} of {len(refused):,} unspoken not found; "
        f"{cost.seconds:.0f} s, {cost.gigabytes:.2f} GB",
        flush=True,
    )


def readers():
    return hybrid.read_corpus(hybrid.find_corpus("LibriSpeech") / "dev-clean-rest")


def untidy():
    """All that one reader says, for three readers, with the others as strangers."""
    corpus = readers()
    for speaker in sorted({one.speaker for one in corpus})[:3]:
        own = [one for one in corpus if one.speaker == speaker]
        align_untidy(own, [one for one in corpus if one.speaker != speaker])


def hours():
    """The same faults in an hour of many readers, and in that hour ten times over."""
    corpus = readers()
    for times in 1, 10:
        align_untidy(corpus[:368] * times, corpus[-300:])


def arctic():
    """Word edges against the corpus's own automatic ones, on the sentences that both can align."""
    folder, model, peer = hybrid.find_corpus("arctic"), hybrid.Recognizer.load(MODEL), Sphinx()
    reference, misses = {}, {"ours": [], "PocketSphinx": []}
    with (folder / "words.csv").open() as file:
        for row in csv.DictReader(file):
            words = reference.setdefault(row["path"], [])
            if row["word"] == "'s":  # the corpus times this ending apart from its word
                words[-1] |= {"word": words[-1]["word"] + "'s", "end": row["end"]}
            else:
                words.append(row)
    for path, rows in reference.items():
        words, wanted = [row["word"].lower() for row in rows], folder / path
        truth = np.array([[float(row["start"]), float(row["end"])] for row in rows])
        if theirs := peer.times(samples_of(hybrid.Utterance(wanted)), words):
            ours = [(word.start, word.end) for word in model.align(wanted, " ".join(words)).words]
            for own, times in zip(misses.values(), (ours, theirs), strict=True):
                own.extend(1000 * np.abs(times - truth).ravel())
    print_misses(misses)


def strangers():
    """Long words of read books, against the Montreal Forced Aligner's times.

    The first seven readers served to choose the design, so the other seven count.
    """
    model, peer = hybrid.Recognizer.load(MODEL), Sphinx()
    spoken = {one.path.stem: one for one in readers()}
    counted = sorted({one.speaker for one in spoken.values()})[CHOOSING_READERS:]
    misses = {"ours": [], "PocketSphinx": []}
    with (hybrid.find_corpus("LibriSpeech") / "word-times.csv").open() as file:
        for name, rows in itertools.groupby(csv.DictReader(file), lambda row: row["utterance"]):
            one = spoken[name]
            words = one.text.lower().split()
            if one.speaker in counted and (theirs := peer.times(samples_of(one), words)):
                ours = [(word.start, word.end) for word in model.align(one, one.text).words]
                for row in rows:
                    truth = float(row["start"]), float(row["end"])
                    places = np.flatnonzero(np.array(words) == row["word"])
                    for own, times in zip(misses.values(), (ours, theirs), strict=True):
                        own.extend(min(1000 * np.abs(np.array(times)[places] - truth), key=sum))
    print_misses(misses)


def print_misses(misses):
    for name, own in misses.items():
        near = np.mean(np.round(own, 3) <= 50)
        print(f"{name}: {near:.1%} of {len(own)} edges within 50 ms; mean {np.mean(own):.1f} ms")


def foreign():
    """Mboshi, which the model never heard: warnings for right transcripts, and for swapped ones."""
    model = hybrid.Recognizer.load(MODEL)
    spoken = hybrid.read_corpus(hybrid.find_corpus("mboshi") / "dev.csv")
    warnings = logging.handlers.BufferingHandler(10**6)
    logging.disable(logging.NOTSET)
    logging.getLogger("hybrid").addHandler(warnings)
    for name, shift in ("right", 0), ("swapped", 37):
        warnings.flush()
        found, short = [], 0
        for place, one in enumerate(spoken):
            try:
                found += [word.found for word in model.align(one, spoken[place - shift].text).words]
            except hybrid.HybridError:
                short += 1
        warned = sum("do not match" in record.getMessage() for record in warnings.buffer)
        print(
            f"{name}: {warned} of {len(spoken)} get a warning, and {short} are refused; "
            f"{np.mean(found):.1%} of the words are found"
        )


def memory():
    """The peak after more and more calls in one process."""
    model, peaks = hybrid.Recognizer.load(MODEL), []
    for number, one in enumerate(readers()[:800], 1):
        model.align(one, one.text)
        if number in (100, 200, 400, 800):
            peaks.append(f"{peak_gigabytes():.2f} GB after {number}")
    print(", ".join(peaks))


if __name__ == "__main__":
    run_each(untidy, hours, arctic, strangers, foreign, memory)
