"""What the recipe scripts share: their arguments, data, tables and plots."""

import argparse
import logging
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from scipy import stats

from hybrid import (
    HybridError,
    Recognizer,
    Utterance,
    find_corpus,
    language_model,
    read_corpus,
    words_of,
)

DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
PUBLISHED_TRIGRAM = "https://www.openslr.org/resources/11/3-gram.pruned.1e-7.arpa.gz"


@dataclass(frozen=True)
class Experiment:
    """With `quick`, a recipe uses a little data and training, and its figures mean nothing."""

    out: Path
    quick: bool

    def folder(self, corpus: str) -> Path:
        return find_corpus(corpus)

    def corpus(self, corpus: str, manifest: str = "", quick_size: int = 200) -> list[Utterance]:
        utterances = read_corpus(find_corpus(corpus) / manifest)
        step = max(len(utterances) / quick_size, 1) if self.quick else 1
        return [utterances[int(place * step)] for place in range(int(len(utterances) / step))]

    def noise(self, held_out: bool = False) -> list[Path]:
        """ESC-10's first four folds, or its fifth. A file's name starts with its fold."""
        try:
            folder = find_corpus("noise")
        except HybridError as error:
            print(f"going on without real noise, which changes the results: {error}")
            return []
        clips = [
            path for path in sorted(folder.rglob("*.ogg")) if (path.name[0] == "5") == held_out
        ]
        return clips[:3] if self.quick else clips

    def settings(self, changes: Mapping[str, Any] | None = None) -> dict[str, Any]:
        hurried = {
            "training.iterations": 2,
            "training.epochs": 1,
            "training.rounds": 1,
            "discrete.codewords": 16,
            "dtw.templates": 3,
        }
        return {**(changes or {}), **(hurried if self.quick else {})}

    def table(self, title: str, header: Sequence[object], rows: Sequence[Sequence[object]]) -> None:
        """Print Markdown, with one decimal for each float."""
        print(f"\n{title}{' (quick mode: not a result)' if self.quick else ''}\n")
        for row in header, ["---"] * len(header), *rows:
            print(
                "| "
                + " | ".join(
                    f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in row
                )
                + " |",
                flush=True,
            )

    def plot(
        self,
        name: str,
        x: Sequence[Any],
        lines: Mapping[str, Sequence[float]],
        labels: tuple[str, str],
        is_log: bool = False,
    ) -> None:
        """Lines whose name starts with "paper" are dashed; names on the x axis get no line."""
        figure = Figure((6.4, 4), layout="constrained")
        axes = figure.subplots()
        for label, values in lines.items():
            marker, line = ("s", "--") if label.startswith("paper") else ("o", "-")
            axes.plot(x, values, marker + ("" if isinstance(x[0], str) else line), label=label)
        axes.set(xlabel=labels[0], ylabel=labels[1])
        if is_log:
            axes.set_xscale("log")
            axes.set_xticks(x, map(str, x))
            axes.minorticks_off()
        axes.legend(fontsize=8)
        if isinstance(x[0], str):
            figure.autofmt_xdate()
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"{name}.png", dpi=120)


def books_model(experiment, name="books", published=PUBLISHED_TRIGRAM, **size):
    """An ARPA file from a folder of books; without one, LibriSpeech's own."""
    path = experiment.out / f"{name}.arpa.gz"
    try:
        books = experiment.folder("books")
    except HybridError:
        import pooch

        # The reader checks the file by gzip's checksum and the header's counts.
        return pooch.retrieve(published, None, published.rpartition("/")[2], experiment.out)
    if not path.exists():
        experiment.out.mkdir(parents=True, exist_ok=True)
        language_model(books, path, encoding="cp1252", **size)  # a few books are not Unicode
    return path


def paired_p(first, second):
    """The exact chance of so uneven a split among the utterances that only one system gets wrong.

    Each argument has the errors of each utterance, which holds one word.
    """
    only_first, only_second = int((first > second).sum()), int((second > first).sum())
    differing = only_first + only_second
    return stats.binomtest(only_first, differing).pvalue if differing else 1.0


def verdict(better, worse):
    """On the claim that the first system makes fewer errors than the second."""
    p = paired_p(better, worse)
    word = "not shown" if p >= 0.05 else "holds" if better.sum() < worse.sum() else "fails"
    return [f"{100 * better.mean():.2f}", f"{100 * worse.mean():.2f}", f"{p:.2g}", word]


def noise_heard(experiment: Experiment, model: Recognizer) -> float | str:
    """Of the one-second clips of the noise that was held out, the percentage that get a word."""
    seconds = [
        Utterance(path, start=start, end=start + 1)
        for path in experiment.noise(held_out=True)
        for start in range(4)
    ]
    if not seconds:
        return "no noise"
    return 100 * sum(bool(one.words) for one in model.recognize_batch(seconds)) / len(seconds)


def cut_words(utterances: Sequence[Utterance], wanted: set[str], pause: float) -> list[Utterance]:
    """The wanted words of an4, as the shipped model aligns them, with up to `pause` seconds of
    the silence on each side."""
    aligner, tokens = Recognizer.load("an4"), []
    for one in utterances:
        if wanted & set(words_of(one.text)):
            result = aligner.align(one, one.text)
            ends = [0.0, *(word.end for word in result.words)]
            starts = [*(word.start for word in result.words[1:]), result.end]
            for word, earliest, latest in zip(result.words, ends, starts, strict=False):
                start, end = max(word.start - pause, earliest), min(word.end + pause, latest)
                if word.found and word.word.lower() in wanted:
                    tokens.append(replace(one, text=word.word.lower(), start=start, end=end))
    return tokens


def run(recipe: Callable[[Experiment], None]) -> None:
    script = Path(sys.argv[0]).resolve()
    parser = argparse.ArgumentParser(description=sys.modules[recipe.__module__].__doc__)
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("out", script.parent.name),
        help="where plots and models go",
    )
    parser.add_argument("--quick", action="store_true", help="only check that the recipe runs")
    parser.add_argument("--verbose", action="store_true", help="log each step of training")
    arguments = parser.parse_args()
    logging.basicConfig(
        format="%(message)s", level=logging.INFO if arguments.verbose else logging.ERROR
    )
    try:
        recipe(Experiment(arguments.out, arguments.quick))
    except HybridError as error:
        sys.exit(f"error: {error}")
