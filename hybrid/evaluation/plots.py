"""The report's plots, as matplotlib figures."""

import collections
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hybrid.data.signals import as_utterance
from hybrid.decoding.paths import Path
from hybrid.evaluation.scoring import Evaluation
from hybrid.models.model import Model
from hybrid.recognition.recognizer import Recognizer
from hybrid.recognition.recordings import Recording
from hybrid.tensors import stack

__all__ = ["confusions", "error_rates", "speaker_errors", "training_curves", "utterance"]

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
MARKERS = "os^Dv"
MOST_ROWS = 24
MOST_LABELS = 60
IMAGE_ROWS = 128
SPECTROGRAM_NATS = 14
WIDTH = 5.6


def error_rates(evaluations: Mapping[str, Evaluation]) -> Figure:
    """Each system's word error rate with its 95% interval."""
    return _intervals([{"system": name} | one.summary() for name, one in evaluations.items()])


def main_figure(summary: Mapping[str, Any]) -> Figure:
    """Of a comparison: its errors against the amount of speech if that varies, with 95% bands."""
    points = summary["curve"]
    sizes = sorted({point["minutes"] or 0 for point in points})
    if len(sizes) == 1:
        return _intervals(points)
    figure, (axes,) = _figure(3.6)
    names = list(dict.fromkeys(point["system"] for point in points))
    lines = []
    for place, name in enumerate(names):
        own = [point for point in points if point["system"] == name]
        minutes = [point["minutes"] for point in own]
        low, high = 100 * np.array([point["interval"] for point in own]).T
        axes.fill_between(minutes, low, high, color=_colour(place), alpha=0.18, linewidth=0)
        rates = [100 * point["wer"] for point in own]
        lines += axes.plot(
            minutes, rates, marker=MARKERS[place % len(MARKERS)], color=_colour(place)
        )
    axes.set(
        xscale="log", xlabel="minutes of training speech", ylabel="word errors (%)", ylim=(0, None)
    )
    axes.set_xticks(sizes, [f"{size:g}" for size in sizes])
    axes.minorticks_off()
    figure.legend(lines, _literal(names), loc="outside upper center", ncols=4, frameon=False)
    return figure


def as_bytes(figure: Figure, form: str) -> bytes:
    """In PDF and SVG, text stays text."""
    file = io.BytesIO()
    with warnings.catch_warnings(), rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(file, format=form, dpi=130)
    return file.getvalue()


def _intervals(points: Sequence[Mapping[str, Any]]) -> Figure:
    figure, (axes,) = _figure(0.8 + 0.4 * len(points))
    for row, point in enumerate(points):
        axes.plot(100 * np.array(point["interval"]), [row, row], color=_colour(row), linewidth=2)
        axes.plot(100 * point["wer"], row, "o", color=_colour(row))
    axes.set_yticks(range(len(points)), _literal(point["system"] for point in points))
    axes.set(
        xlabel="word errors (%), with 95% interval", xlim=(0, None), ylim=(len(points) - 0.5, -0.5)
    )
    return figure


def speaker_errors(evaluations: Mapping[str, Evaluation]) -> Figure:
    """Word errors by speaker; of many speakers, those with the most."""
    rates = [
        {speaker: 100 * part.wer for speaker, part in one.by_speaker().items()}
        for one in evaluations.values()
    ]
    speakers = sorted(rates[0], key=lambda speaker: -sum(rate[speaker] for rate in rates))[
        :MOST_ROWS
    ]
    figure, (axes,) = _figure(1.1 + 0.13 * (len(rates) + 1) * len(speakers))
    height = 0.8 / len(rates)
    bars: list[Any] = [
        axes.barh(
            np.arange(len(speakers)) - 0.4 + (place + 0.5) * height,
            [rate[name] for name in speakers],
            height,
            color=_colour(place),
        )
        for place, rate in enumerate(rates)
    ]
    axes.set_yticks(range(len(speakers)), _literal(speakers))
    axes.set(xlabel="word errors (%)", xlim=(0, None))
    axes.invert_yaxis()
    figure.legend(bars, _literal(evaluations), loc="outside upper center", ncols=5, frameon=False)
    return figure


def confusions(evaluation: Evaluation) -> Figure:
    """What was said against what was heard, for the words most often in an error."""
    counts = collections.Counter(
        mistake for outcome in evaluation.outcomes for mistake in outcome.mistakes()
    )
    involved = collections.Counter(word for pair in counts.elements() for word in pair)
    words = sorted(
        (word for word, _ in involved.most_common(MOST_ROWS)), key=lambda word: (word is None, word)
    )
    figure, (axes,) = _figure(1.6 + 0.17 * len(words) if words else 0.6)
    if not words:
        axes.text(0.5, 0.5, "no errors", ha="center")
        axes.axis("off")
        return figure
    table = np.array([[counts[said, heard] for heard in words] for said in words])
    axes.imshow(table, cmap="Blues", vmin=0, vmax=max(table.max(), 2), aspect="auto")
    for row, column in np.argwhere(table):
        shade = "white" if table[row, column] > max(table.max(), 2) / 2 else "black"
        axes.text(
            column, row, str(table[row, column]), ha="center", va="center", color=shade, fontsize=8
        )
    names = _literal("(nothing)" if word is None else word for word in words)
    axes.set_xticks(range(len(words)), names, rotation=45, ha="right", rotation_mode="anchor")
    axes.set_yticks(range(len(words)), names)
    axes.set(xlabel="heard", ylabel="said")
    return figure


def training_curves(recognizer: Recognizer) -> Figure:
    """A network's loss, accuracy, learning rate and realignments by round; else the likelihood."""
    rounds = [entry for entry in recognizer.history if "round" in entry]
    entries = rounds or [entry for entry in recognizer.history if "log_likelihood" in entry]
    panels = {"log likelihood a frame": ["log_likelihood"]}
    if rounds:
        panels = {
            "loss": ["loss", "held_out_loss"],
            "frame accuracy": ["frame_accuracy"],
            "learning rate at the round's end": ["learning_rate"],
            "labels moved by realignment": ["moved"],
        }
    figure, grid = _figure(3.8 if rounds else 2.2, len(panels), 2 if rounds else 1)
    for axes, (title, keys) in zip(grid, panels.items(), strict=True):
        for key, style in zip(keys, ("o-", "s--"), strict=False):
            points = [(step, entry[key]) for step, entry in enumerate(entries, 1) if key in entry]
            if points:
                axes.plot(
                    *zip(*points, strict=True),
                    style,
                    markersize=3,
                    label="held out" if "held" in key else "training",
                )
        if len(axes.lines) > 1:
            axes.legend(frameon=False, fontsize=8)
        if keys[0] in ("frame_accuracy", "moved"):
            axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, 0))
        axes.set_title(title, fontsize=9)
        axes.set_xlabel("round" if rounds else "iteration")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return figure


@torch.no_grad()
def utterance(
    recognizers: Mapping[str, Recognizer], audio: Any, sample_rate: int | None = None
) -> Figure:
    """The spectrogram, and for each system the state posteriors with its best path over them."""
    figure, grid = _figure(1.7 + 1.35 * len(recognizers), 1 + len(recognizers), share=True)
    for place, (name, recognizer) in enumerate(recognizers.items()):
        model = recognizer._model
        recording = recognizer._read(as_utterance(audio, sample_rate))
        if place == 0:  # an encoder's features show nothing, but its aligner has mel bands
            aligner = model.aligner
            shown = Recognizer(aligner)._read(audio, sample_rate) if aligner else recording
            _draw_features(grid[0], aligner or model, shown)
        (table,), paths = recognizer._transcriber.scored([recording])
        scores, rows = stack([table.scores])
        (path,) = paths or recognizer._transcriber.decoder.search(scores, rows)
        step = recording.hop * model.emission.stride
        times = recording.first_frame + step * np.arange(scores.shape[1] + 1)
        axes = grid[place + 1]
        _draw_posteriors(axes, (scores[0] * model.emission.evidence_scale).softmax(1), times)
        axes.set_ylabel(f"{_literal([name])[0]} state")
        if path is not None:
            _draw_path(axes, model, path, times, _colour(place))
    grid[-1].set(xlabel="seconds", xlim=grid[0].images[0].get_extent()[:2])
    return figure


def _draw_features(axes: Axes, model: Model, recording: Recording) -> None:
    raw = recording.values.T.float().numpy()
    end = recording.first_frame + recording.hop * raw.shape[1]
    floor = max(raw.max() - SPECTROGRAM_NATS, raw.min())
    extent = recording.first_frame, end, 0, len(raw)
    axes.imshow(raw, "magma", aspect="auto", vmin=floor, origin="lower", extent=extent)
    axes.set_ylabel("mel band" if model.front_end.is_mel else "feature")


def _draw_posteriors(axes: Axes, posteriors: torch.Tensor, times: np.ndarray) -> None:
    rows, states = posteriors.shape
    # Pooled, so that a strong state still shows where there are more states than pixels.
    size = min(states, IMAGE_ROWS), rows
    image = torch.nn.functional.adaptive_max_pool2d(posteriors.T[None], size)[0].numpy(force=True)
    extent = times[0], times[-1], -0.5, states - 0.5
    axes.imshow(
        image,
        "Greys",
        aspect="auto",
        vmin=0,
        vmax=1,
        origin="lower",
        extent=extent,
        interpolation="nearest",
    )


def _draw_path(axes: Axes, model: Model, path: Path, times: np.ndarray, colour: str) -> None:
    axes.stairs(path.columns, times, baseline=None, color=colour, linewidth=1.2)
    compiled = path.compiled
    above = axes.get_xaxis_transform()
    for start in compiled.word_starts(path.states)[:MOST_LABELS]:
        if word := compiled.chains[compiled.chain[path.states[start]]].word:
            (label,) = _literal([model.spelling(word)])
            axes.text(float(times[start]), 1.03, label, transform=above, color=colour, fontsize=9)


def _figure(
    height: float, panels: int = 1, columns: int = 1, share: bool = False
) -> tuple[Figure, list[Axes]]:
    figure = Figure((WIDTH, height), layout="constrained")
    grid = list(figure.subplots(panels // columns, columns, squeeze=False, sharex=share).flat)
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, grid


def _colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]


def _literal(texts: Any) -> list[str]:
    """matplotlib would read text between dollar signs as mathematics."""
    shown = ("".join(sign if sign.isprintable() else "?" for sign in text) for text in texts)
    return [(text if len(text) <= 24 else text[:23] + "…").replace("$", r"\$") for text in shown]
