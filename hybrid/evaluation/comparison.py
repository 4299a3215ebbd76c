"""Several systems tested on the same data."""

import collections
import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hybrid.data.signals import fingerprint, read_signal
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, refuse
from hybrid.evaluation import statistics
from hybrid.evaluation.scoring import Evaluation
from hybrid.progress import log, some_of
from hybrid.recognition.recognizer import Recognizer
from hybrid.training.record import digest_of
from hybrid.version import __version__

SIGNIFICANCE = 0.05
LEAST_SPEAKERS = 5  # fewer tell too little of how speakers differ
QUESTIONS = {
    True: "Which emission is better, when all else is the same? The systems share their front end, "
    "lexicon, tied states, topology, frame rate, training data and search.",
    False: "Which system is better, when each is at its best? They may differ in more than their "
    "emissions; --matched lets nothing else differ.",
}


class Trial(NamedTuple):
    """One system, trained with one seed on one amount of speech."""

    system: str
    minutes: float | None
    parameters: int
    training_seconds: float
    record: dict[str, Any]
    evaluation: Evaluation

    @classmethod
    def of(
        cls,
        system: str,
        minutes: float | None,
        model: Recognizer,
        seconds: float,
        tested: Evaluation,
    ) -> "Trial":
        return cls(
            system, minutes, model.emission.parameter_count(), seconds, model.records[-1], tested
        )


class Shown(NamedTuple):
    """A system's first seed on the most speech, which the report shows in detail."""

    trial: Trial
    recognizer: Recognizer


@dataclass(frozen=True)
class Comparison:
    trials: list[Trial]
    data: dict[str, Any]
    note: str = ""
    matched: bool = False
    shown: dict[str, Shown] = field(default_factory=dict)

    def add(self, trial: Trial, model: Recognizer) -> None:
        """In the order of their minutes."""
        self.trials.append(trial)
        if (
            trial.system not in self.shown
            or self.shown[trial.system].trial.minutes != trial.minutes
        ):
            self.shown[trial.system] = Shown(trial, model)

    def summary(self) -> dict[str, Any]:
        """What results.json holds."""
        groups: dict[tuple[float | None, str], list[Trial]] = collections.defaultdict(list)
        for trial in self.trials:
            groups[trial.minutes, trial.system].append(trial)
        means = {key: _over_seeds(trials) for key, trials in groups.items()}
        systems = [
            {"name": name, "emission": trial.record["settings"]["emission"]}
            | _figures(trial)
            | trial.evaluation.summary()
            | means[trial.minutes, name]
            for name, (trial, _) in self.shown.items()
        ]
        return {
            "version": __version__,
            "note": self.note,
            "matched": self.matched,
            "question": QUESTIONS[self.matched],
            "data": self.data,
            "systems": systems,
            "differences": self._differences(),
            "curve": [
                {"system": name, "minutes": size} | own for (size, name), own in means.items()
            ],
            "test": self._test(),
            "pairs": self._pairs(groups),
            "runs": list(map(_run, self.trials)),
        }

    def _differences(self) -> dict[str, dict[str, Any]]:
        """Fine-tuning's settings play no part."""
        each = {name: trial.record["settings"] for name, (trial, _) in self.shown.items()}
        keys = [key for key in next(iter(each.values())) if not key.startswith("finetune.")]
        values = {key: {name: own[key] for name, own in each.items()} for key in keys}
        return {key: own for key, own in values.items() if len(set(map(repr, own.values()))) > 1}

    def _speakers(self) -> np.ndarray | None:
        """Each test utterance's, by number, if there are enough to be the units of a test."""
        names = [one.utterance.speaker for one in self.trials[0].evaluation.outcomes]
        return (
            np.unique(names, return_inverse=True)[1] if len(set(names)) >= LEAST_SPEAKERS else None
        )

    def _test(self) -> str:
        seeds = len(
            {trial.record["seed"] for trial in self.trials if trial.system == self.trials[0].system}
        )
        units = (
            "recordings, since there are few named speakers"
            if self._speakers() is None
            else "speakers"
        )
        over = (
            f", and among {seeds} seeds" if seeds > 1 else ", but not among seeds, as there is one"
        )
        return (
            f"The verdicts allow for chance among the test's {units}{over}; "
            "and, by Holm's method, for the number of pairs."
        )

    def _pairs(self, groups: dict[tuple[float | None, str], list[Trial]]) -> list[dict[str, Any]]:
        pairs = []
        chances = []
        for one, other in itertools.combinations(groups.values(), 2):
            if one[0].minutes == other[0].minutes:
                better, worse = sorted([one, other], key=lambda own: _errors(own).sum(1).mean())
                words = better[0].evaluation.rates["wer"].sizes
                chances.append(
                    statistics.p_value(_errors(better), _errors(worse), words, self._speakers())
                )
                pairs.append(
                    {
                        "better": better[0].system,
                        "worse": worse[0].system,
                        "minutes": one[0].minutes,
                    }
                )
        adjusted = statistics.holm(chances)
        return [
            pair | {"p": p, "significant": p < SIGNIFICANCE}
            for pair, p in zip(pairs, adjusted, strict=True)
        ]


def _errors(trials: list[Trial]) -> np.ndarray:
    """[seeds, utterances]"""
    return np.stack([trial.evaluation.errors_each for trial in trials])


def _figures(trial: Trial) -> dict[str, Any]:
    return {"parameters": trial.parameters, "training_seconds": trial.training_seconds}


def _run(trial: Trial) -> dict[str, Any]:
    tested = trial.evaluation
    named = {"system": trial.system, "seed": trial.record["seed"], "minutes": trial.minutes}
    rates = {name: own.rate for name, own in tested.rates.items()}
    counts = {"words": tested.words, "errors": tested.errors}
    return named | rates | counts | _figures(trial) | {"record": trial.record}


def _over_seeds(trials: list[Trial]) -> dict[str, Any]:
    """The mean rates, with intervals that allow for the seeds too."""
    figures: dict[str, Any] = {"seeds": len(trials)}
    for name in trials[0].evaluation.rates:
        each = [trial.evaluation.rates[name] for trial in trials]
        figures[name] = float(np.mean([own.rate for own in each]))
        errors, sizes = (np.stack(part) for part in zip(*each, strict=True))
        interval = statistics.interval_over_seeds(errors, sizes.mean(0))
        figures["interval" if name == "wer" else f"{name}_interval"] = interval
    return figures


def overlap(training: Sequence[Utterance], test: Sequence[Utterance]) -> tuple[dict[str, Any], str]:
    """The recordings and speakers in both sets, and a digest of the first set.

    Unreadable test files are refused now.
    """
    heard = set()
    described = []
    for utterance in training:
        with contextlib.suppress(HybridError):  # training reports these itself
            heard.add(sound := fingerprint(read_signal(utterance)))
            described.append(repr((sound, utterance.text, utterance.speaker, utterance.marks)))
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
    if trained & tested:
        speakers += " The figures say how well those voices are recognised, and flatter new ones."
        log.warning(speakers)
    facts = {
        "training_utterances": len(training),
        "test_utterances": len(test),
        "shared_recordings": len(repeated),
        "shared_speakers": sorted(trained & tested),
        "speakers": speakers,
    }
    return facts, digest_of(sorted(described))
