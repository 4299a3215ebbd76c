"""What the commands print. Users' text is never read as markup or terminal control."""

import json
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: object, one_line: bool = False) -> str:
    shown = _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))
    return shown.replace("\n", "\\n").replace("\t", "\\t") if one_line else shown


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # sys.stderr is looked up each time, since a progress bar replaces it.
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + plain(record.getMessage()), file=sys.stderr, flush=True)


def start_logging() -> None:
    log = logging.getLogger("hybrid")
    log.handlers = [_Handler()]
    log.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    warnings.showwarning = lambda message, *_, **__: log.warning(message)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


def use_utf8() -> None:
    """For what is a file's content, such as WebVTT, whatever the console's encoding is."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")


def complain(message: str) -> None:
    print(f"error: {plain(message)}", file=sys.stderr)


def show(text: object, end: str = "\n") -> None:
    print(plain(text), end=end, flush=True)


def show_json(value: Any) -> None:
    print(json.dumps(value), flush=True)


def show_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[plain(cell, one_line=True) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        show("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))


def show_evaluation(summary: dict[str, Any]) -> None:
    keys = "utterances", "words", "substitutions", "deletions", "insertions"
    parts = [*summary["speakers"].items(), ("all", summary)]
    show_table(
        [
            ("speaker", *keys, "errors"),
            *((name, *(part[key] for key in keys), f"{part['wer']:.2%}") for name, part in parts),
        ]
    )
    show(
        f"word error rate {summary['wer']:.2%} ({summary['errors']} of {summary['words']}; 95% "
        f"interval {_interval(summary)})"
    )
    for key, noun in ("cer", "character"), ("per", "phone"):
        if key in summary:
            show(
                f"{noun} error rate {summary[key]:.2%} "
                f"(95% interval {_interval(summary, f'{key}_interval')})"
            )
    for level, edges in summary.get("edges", {}).items():
        mean = "" if edges["mean_ms"] is None else f", {edges['mean_ms']:.1f} ms away on average"
        show(
            f"{edges['edges']:,} edges of {level}: {edges['within_50_ms']:.1%} within 50 ms and "
            f"{edges['within_20_ms']:.1%} within 20 ms; {edges['found']:.1%} are found{mean}"
        )
    show(f"scoring: {summary['normalization']}")
    if "cells" in summary:
        show(
            f"the path constraint left {summary['cells_searched'] / summary['cells']:.1%} of the "
            "cells"
        )


def show_comparison(summary: dict[str, Any]) -> None:
    if summary["note"]:
        show(summary["note"])
    rows = [
        (
            one["name"],
            f"{one['wer']:.2%}",
            _interval(one),
            f"{one['cer']:.2%}",
            f"{one['parameters']:,}",
            f"{one['training_seconds']:.0f} s",
            f"{one['times_real_time']:.0f}x real time",
        )
        for one in summary["systems"]
    ]
    show_table(
        [
            (
                "system",
                "word errors",
                "95% interval",
                "characters",
                "parameters",
                "training",
                "recognition",
            ),
            *rows,
        ]
    )
    if len({point["minutes"] for point in summary["curve"]}) > 1:
        points = (
            (one["system"], one["minutes"], f"{one['wer']:.2%}", _interval(one))
            for one in summary["curve"]
        )
        show_table([("system", "minutes", "word errors", "95% interval"), *points])
    for pair in summary["pairs"]:
        verdict = (
            f"{pair['better']} is significantly better"
            if pair["significant"]
            else "no significant difference"
        )
        size = f" on {pair['minutes']} minutes" * bool(pair["minutes"])
        show(
            f"{pair['better']} and {pair['worse']}{size}: {verdict} "
            f"(paired test, p = {pair['p']:.2g})"
        )
    kind = "matched" if summary["matched"] else "each at its best"
    show(f"the systems are {kind}; {len(summary['differences'])} settings differ")
    show(summary["data"]["speakers"])


def _interval(summary: dict[str, Any], key: str = "interval") -> str:
    return " to ".join(f"{bound:.2%}" for bound in summary[key])
