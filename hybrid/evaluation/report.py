"""report.html: one page with its pictures and sound inside it, and no scripts."""

import base64
import contextlib
import io
from typing import Any

import jinja2
import numpy as np
import soundfile
from matplotlib.figure import Figure

from hybrid.data.signals import read_signal
from hybrid.errors import HybridError
from hybrid.evaluation import plots
from hybrid.evaluation.comparison import Comparison
from hybrid.settings import unusual

MISRECOGNISED = 6
RECOGNISED = 2
LONGEST_EXAMPLE_SECONDS = 15
SOUND_BYTES = 1_500_000


def render(comparison: Comparison) -> str:
    summary = comparison.summary()
    evaluations = {name: trial.evaluation for name, (trial, _) in comparison.shown.items()}
    details = []
    for name, (trial, recognizer) in comparison.shown.items():
        has_curves = any("log_likelihood" in one or "round" in one for one in recognizer.history)
        details.append(
            {
                "name": name,
                "confusions": _picture(plots.confusions(trial.evaluation)),
                "curves": has_curves and _picture(plots.training_curves(recognizer)),
                "record": trial.record,
                "settings": unusual(trial.record["settings"]),
            }
        )
    has_speakers = next(iter(evaluations.values())).by_speaker()
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("hybrid.evaluation", ""), autoescape=True, trim_blocks=True
    )
    return pages.get_template("report.html").render(
        **summary,
        rates=_picture(plots.main_figure(summary)),
        speakers=has_speakers and _picture(plots.speaker_errors(evaluations)),
        details=details,
        examples=_examples(comparison),
    )


def _examples(comparison: Comparison) -> list[dict[str, Any]]:
    """The utterances with the most errors, and a few that every system got right."""
    systems = [trial for trial, _ in comparison.shown.values()]
    recognizers = {name: recognizer for name, (_, recognizer) in comparison.shown.items()}
    outcomes = systems[0].evaluation.outcomes
    errors = np.sum([system.evaluation.errors_each for system in systems], 0)
    usable = [
        n
        for n in np.argsort(-errors, kind="stable")
        if 0 < outcomes[n].seconds <= LONGEST_EXAMPLE_SECONDS
    ]
    right = [number for number in usable if not errors[number]]
    chosen = [number for number in usable if errors[number]][:MISRECOGNISED] + right[
        :: len(right) // RECOGNISED + 1
    ]
    examples = []
    room = SOUND_BYTES
    for number in chosen:
        utterance = outcomes[number].utterance
        with contextlib.suppress(HybridError):  # too short for one system's frames
            signal = read_signal(utterance)
            sound = _sound(signal.values, signal.rate)
            room -= len(sound)
            examples.append(
                {
                    "name": utterance.name or utterance.path.name,
                    "speaker": utterance.speaker,
                    "text": utterance.text,
                    "heard": [
                        (
                            one.system,
                            " ".join(one.evaluation.outcomes[number].hypothesis),
                            one.evaluation.errors_each[number],
                        )
                        for one in systems
                    ],
                    "picture": _picture(plots.utterance(recognizers, utterance)),
                    "sound": sound if room >= 0 else "",
                }
            )
    return examples


def _picture(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(plots.as_bytes(figure, "png")).decode()


def _sound(samples: np.ndarray, rate: int) -> str:
    if not rate:
        return ""
    file = io.BytesIO()
    soundfile.write(
        file, 0.8 * samples / max(np.abs(samples).max(), 1e-3), rate, "PCM_16", format="WAV"
    )
    return "data:audio/wav;base64," + base64.b64encode(file.getvalue()).decode()
