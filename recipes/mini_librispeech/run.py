"""Open-vocabulary recognition from five hours of read speech, beside Kaldi's figures."""

import sys
from pathlib import Path

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import books_model, run

SYSTEMS = {
    "gmm": {"emission": "gmm"},
    "predictor": {"emission": "predictor"},
    # The same training, from a frame that is too far away to predict anything.
    "control": {"emission": "predictor", "predictor.offsets": [-100]},
    "mlp": {"emission": "mlp"},
    "tdnn": {"emission": "tdnn"},
}
# Published % errors on dev-clean-2, with LibriSpeech's pruned and full trigrams.
KALDI = {
    "speaker-adapted GMM": (18.10, 13.45),
    "first LF-MMI TDNN": (18.58, 13.35),
    "best LF-MMI TDNN-F": (10.78, 7.43),
}


def main(experiment):
    train, test = (
        experiment.corpus("LibriSpeech", part, 21) for part in ("train-clean-5", "dev-clean-2")
    )
    theirs = "; ".join(f"{name} {pruned}% and {full}%" for name, (pruned, full) in KALDI.items())
    comparison = hybrid.compare(
        train,
        test,
        experiment.out,
        systems=SYSTEMS,
        settings=experiment.settings(),
        lexicon="cmudict",
        grammar=books_model(experiment),
        resume=True,
        note=f"Kaldi's published errors, with a pruned and a full trigram: {theirs}.",
    )
    rows = [
        [one["name"], 100 * one["wer"], one["training_seconds"] / 60, one["times_real_time"]]
        for one in comparison.summary()["systems"]
    ]
    rows += [
        [f"Kaldi's {name}", f"{pruned} or {full}", "", ""] for name, (pruned, full) in KALDI.items()
    ]
    experiment.table(
        "dev-clean-2", ["System", "% errors", "Minutes to train", "Times real time"], rows
    )


if __name__ == "__main__":
    run(main)
