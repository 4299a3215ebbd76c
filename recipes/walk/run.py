"""From a GMM to the best hybrid on Mini LibriSpeech, one change at a time; and a learning curve."""

import sys
from pathlib import Path

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import books_model, run

ENCODER, QUICK_ENCODER = "openai/whisper-small", "openai/whisper-tiny"
MINUTES, QUICK_MINUTES = [10, 60], [0.15]

# The first steps keep the GMM's front end, tied states and alignments.
GMM = {"emission": "gmm", "augment.enabled": False, "augment.non_speech": 0}
AUGMENTED = {"enabled": True, "warp": 0.05, "tempo": 0.12, "noise": 0.15, "reverb": 0.05}
ON_THE_GMM = {
    "network": {"network.context": [0]},
    "context": {},
    "augmentation": {"augment": AUGMENTED},
}
STRIDED = {"network.stride": 3}
ON_MEL_BANDS = {
    "bands": {},
    "stride": STRIDED,
    "lf-mmi": STRIDED | {"training.criterion": "lf-mmi", "training.mmi_weight": 0.85},
}


def main(experiment):
    train = experiment.corpus("LibriSpeech", "train-clean-5", 21)
    test = experiment.corpus("LibriSpeech", "dev-clean-2", 3)
    common = {
        "lexicon": "cmudict",
        "grammar": books_model(experiment),
        "cache": experiment.out / "features",
    }
    errors = {}

    def step(name, changes, **options):
        path = experiment.out / f"{name}.safetensors"
        if not path.exists():
            settings = experiment.settings(changes)
            hybrid.train(train, path, settings=settings, resume=True, **common, **options)
        model = hybrid.Recognizer.load(path)
        errors[name] = 100 * hybrid.evaluate(model, test).wer
        print(f"{name}: {errors[name]:.2f}%", flush=True)
        return model

    gmm = step("gmm", GMM)
    for name, changes in ON_THE_GMM.items():
        step(name, changes, preset="large-frame-mlp", start_from=gmm)
    for name, changes in ON_MEL_BANDS.items():
        step(name, changes, preset="large-frame-mlp")
    step("default", {})
    step("encoder", {}, encoder=QUICK_ENCODER if experiment.quick else ENCODER)
    experiment.table("dev-clean-2", ["Step", "% errors"], list(errors.items()))

    minutes = QUICK_MINUTES if experiment.quick else MINUTES
    common |= {"systems": {"gmm": GMM, "mlp": {}}, "settings": experiment.settings()}
    less = hybrid.compare(train, test, experiment.out / "curve", minutes=minutes, **common)
    curves = {
        name: [100 * one["wer"] for one in less.summary()["runs"] if one["system"] == name]
        + [errors[whole]]
        for name, whole in (("gmm", "gmm"), ("mlp", "default"))
    }
    sizes = [*minutes, 318]
    rows = [[name, *curve] for name, curve in curves.items()]
    experiment.table("% errors", ["System", *(f"{size} minutes" for size in sizes)], rows)
    experiment.plot("curve", sizes, curves, ("Minutes of speech", "% word errors"), is_log=True)


if __name__ == "__main__":
    run(main)
