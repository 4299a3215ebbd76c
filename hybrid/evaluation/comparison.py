"""Several systems tested on the same data."""

import contextlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hybrid.data.outputs import Inputs
from hybrid.data.paths import safe_names
from hybrid.data.signals import fingerprint, read_signal
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, refuse
from hybrid.evaluation.scoring import Evaluation
from hybrid.evaluation.statistics import paired_p_value
from hybrid.progress import log, some_of
from hybrid.recognition.recognizer import Recognizer
from hybrid.writing import write_text

SIGNIFICANCE = 0.05


class System(NamedTuple):
    name: str
    recognizer: Recognizer
    training_seconds: float
    evaluation: Evaluation


@dataclass(frozen=True)
class Comparison:
    systems: list[System]
    data: dict[str, Any]
    note: str = ""

    def summary(self) -> dict[str, Any]:
        """What results.json holds."""
        systems = [
            {
                "name": name,
                "emission": recognizer.settings["emission"],
                "parameters": recognizer._model.emission.parameter_count(),
                "training_seconds": seconds,
                **evaluation.summary(),
            }
            for name, recognizer, seconds, evaluation in self.systems
        ]
        pairs = []
        for pair in itertools.combinations(self.systems, 2):
            better, worse = sorted(pair, key=lambda system: system.evaluation.errors)
            p = paired_p_value(better.evaluation.errors_each, worse.evaluation.errors_each)
            pairs.append(
                {
                    "better": better.name,
                    "worse": worse.name,
                    "p": p,
                    "significant": p < SIGNIFICANCE,
                }
            )
        return {"note": self.note, "data": self.data, "systems": systems, "pairs": pairs}

    def write(self, folder: Path) -> None:
        """The last system's model, and the results and report of all so far."""
        from hybrid.evaluation.report import render

        name = safe_names([system.name for system in self.systems])[-1]
        self.systems[-1].recognizer.save(folder / f"{name}.safetensors")
        write_text(folder / "results.json", json.dumps(self.summary(), indent=2) + "\n")
        write_text(folder / "report.html", render(self))


def check_outputs(inputs: Inputs, folder: Path, systems: list[str]) -> None:
    """Of all that `Comparison.write` will write."""
    inputs.check_named(*(folder / f"{name}.safetensors" for name in safe_names(systems)))
    for name in "results.json", "report.html":
        inputs.check_result(folder / name)


def overlap(training: Sequence[Utterance], test: Sequence[Utterance]) -> dict[str, Any]:
    """The recordings and speakers in both sets. Unreadable test files are refused now."""
    heard = set()
    for utterance in training:
        with contextlib.suppress(HybridError):  # training reports these itself
            heard.add(fingerprint(read_signal(utterance)))
    repeated = []
    problems = []
    for utterance in test:
        try:
            repeated += [utterance.label] if fingerprint(read_signal(utterance)) in heard else []
        except HybridError as error:
            problems.append(str(error))
    refuse("the test data has problems", problems)
    if repeated:
        log.warning(
            f"{len(repeated)} test recording(s) are in the training set too, which flatters the "
            f"results: {some_of(repeated, 5)}"
        )
    trained, tested = ({one.speaker for one in part if one.speaker} for part in (training, test))
    speakers = "The speakers are not named, so they may be the same in both sets."
    if trained and tested:
        speakers = (
            f"{len(trained & tested)} of the {len(tested)} test speakers are also in training."
        )
    return {
        "training_utterances": len(training),
        "test_utterances": len(test),
        "shared_recordings": len(repeated),
        "shared_speakers": sorted(trained & tested),
        "speakers": speakers,
    }
