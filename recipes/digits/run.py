"""The shipped `digits` model, from fsdd and the digits of an4, tested on a third corpus."""

import sys
from pathlib import Path

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import DIGITS, cut_words, noise_heard, run

# Both corpora are clean and closely cut, and users' recordings will be neither.
SETTINGS = {
    "features.sample_rate": 8000,
    "augment": {
        "noise": 0.7,
        "reverb": 0.3,
        "equalizer_db": 5,
        "edges": 0.45,
        "warp": 0.15,
        "tempo": 0.3,
        "non_speech": 0.08,
    },
    "training.held_out": 0,
}


def main(experiment):
    spoken = cut_words(experiment.corpus("an4", "train.csv", 40), set(DIGITS), pause=0.15)
    train = experiment.corpus("fsdd", "train.csv", 50) + spoken
    model = hybrid.train(
        train,
        experiment.out / "digits.safetensors",
        settings=experiment.settings(SETTINGS),
        noise=experiment.noise(),
    )
    tests = {
        "fsdd, official test": experiment.corpus("fsdd", "test.csv", 20),
        "the digits of commands/other.csv": [
            one for one in experiment.corpus("commands", "other.csv", 20) if one.text in DIGITS
        ],
    }
    rows = [
        [name, len(data), 100 * hybrid.evaluate(model, data).wer] for name, data in tests.items()
    ]
    rows.append(["noise, where a word is an error", "", noise_heard(experiment, model)])
    experiment.table(
        f"Trained on {len(train)} digits, {len(spoken)} of them from an4",
        ["Test", "Clips", "% errors"],
        rows,
    )


if __name__ == "__main__":
    run(main)
