"""A comparison's files: its results, report, tables and plots."""

import csv
import io
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hybrid.data.outputs import Inputs
from hybrid.evaluation.comparison import Comparison
from hybrid.writing import replacing, write_text

PLOT_FORMS = "pdf", "svg"
RESULTS = "results.json", "report.html", "results.csv", "results.tex", "errors.pdf", "errors.svg"
COLUMNS = (
    "system",
    "minutes",
    "seed",
    "words",
    "errors",
    "wer",
    "cer",
    "per",
    "parameters",
    "training_seconds",
)
_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end these two would be its options
    "*": "{*}",
}


def check(inputs: Inputs, folder: Path, models: Sequence[str]) -> None:
    inputs.check_named(*(folder / name for name in models))
    for name in RESULTS:
        inputs.check_result(folder / name)


def write(comparison: Comparison, folder: Path, is_last: bool) -> None:
    """The pictures take seconds, so until the last run only the first of each system redraws."""
    summary = comparison.summary()
    write_text(folder / "results.json", json.dumps(summary, indent=2) + "\n")
    write_text(folder / "results.csv", as_csv(summary))
    write_text(folder / "results.tex", as_latex(summary))
    if is_last or len(comparison.trials) == len(comparison.shown):
        from hybrid.evaluation import plots, report

        write_text(folder / "report.html", report.render(comparison))
        for form in PLOT_FORMS if is_last else ():
            with replacing(folder / f"errors.{form}") as file:
                file.write(plots.as_bytes(plots.main_figure(summary), form))


def as_csv(summary: dict[str, Any]) -> str:
    """A row for each run. A name that a spreadsheet would take for a formula gets an apostrophe."""
    file = io.StringIO()
    writer = csv.DictWriter(file, COLUMNS, extrasaction="ignore")
    writer.writeheader()
    for run in summary["runs"]:
        writer.writerow(run | {"system": re.sub(r"^(?=\s*[-=+@]|[\t\r])", "'", run["system"])})
    return file.getvalue()


def as_latex(summary: dict[str, Any]) -> str:
    """Percentages of word errors with their 95% intervals, for each system and amount of speech."""
    sizes = list(dict.fromkeys(point["minutes"] for point in summary["curve"]))
    heads = [r"WER (\%)" if size is None else f"{size:g} min" for size in sizes]
    rows = {point["system"]: dict.fromkeys(sizes, "") for point in summary["curve"]}
    for point in summary["curve"]:
        low, high = (100 * bound for bound in point["interval"])
        rows[point["system"]][point["minutes"]] = (
            f"{100 * point['wer']:.1f} ({low:.1f}--{high:.1f})"
        )
    body = [[_latex(name), *cells.values()] for name, cells in rows.items()]
    head, *lines = (" & ".join(cells) + r" \\" for cells in [["System", *heads], *body])
    table = [rf"\begin{{tabular}}{{l{'r' * len(sizes)}}}", r"\hline", head, r"\hline", *lines]
    return "\n".join([*table, r"\hline", r"\end{tabular}", ""])


def _latex(text: str) -> str:
    return "".join(_LATEX.get(sign, sign if sign.isprintable() else " ") for sign in text)
