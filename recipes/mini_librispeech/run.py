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

PUBLISHED_FULL_TRIGRAM = "https://www.openslr.org/resources/11/3-gram.arpa.gz"
LARGE_NGRAMS = {"order": 4, "words": 200_000, "ngrams": 50_000_000}


def with_large_language_model(model, experiment):
    """Tuned again where there are other speakers, which the download of Mini LibriSpeech lacks."""
    grammar = books_model(experiment, "large", PUBLISHED_FULL_TRIGRAM, **LARGE_NGRAMS)
    # The shipped model's rescorer has read the same books, and nothing else.
    model = model.configure(grammar=grammar, lexicon="cmudict", rescorer="english")
    if not (experiment.folder("LibriSpeech") / "dev-clean-rest").is_dir():
        return model
    return hybrid.tune(model, experiment.corpus("LibriSpeech", "dev-clean-rest")[::3])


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
    tdnn = hybrid.Recognizer.load(experiment.out / "tdnn.safetensors")
    best = hybrid.evaluate(with_large_language_model(tdnn, experiment), test)
    rows.append(
        ["tdnn, large n-gram and rescorer", 100 * best.wer, "", best.summary()["times_real_time"]]
    )
    rows += [
        [f"Kaldi's {name}", f"{pruned} or {full}", "", ""] for name, (pruned, full) in KALDI.items()
    ]
    experiment.table(
        "dev-clean-2", ["System", "% errors", "Minutes to train", "Times real time"], rows
    )


if __name__ == "__main__":
    run(main)
