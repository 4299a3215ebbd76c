"""Errors against minutes of training speech: mel bands, a Whisper encoder, and a CTC head on it."""

import sys
from pathlib import Path

import hybrid

sys.path += [str(Path(__file__).parent), str(Path(__file__).parents[1])]
import ctc
from harness import books_model, run

ENCODER, QUICK_ENCODER = "openai/whisper-small", "openai/whisper-tiny"
STEPS = {10: 32, 64: 5, 318: 1}  # so many minutes are every so-manyth utterance
CTC_EPOCHS = {10: 60, 64: 15, 318: 10}
SPEEDS = (1.0, 1.1, 0.9)


def tuning_speech(experiment):
    """Other speakers for the CTC head; the download of Mini LibriSpeech has none to spare."""
    if (experiment.folder("LibriSpeech") / "dev-clean-rest").is_dir():
        return experiment.corpus("LibriSpeech", "dev-clean-rest", 16)[::16]
    return experiment.corpus("LibriSpeech", "train-clean-5", 16)[1::40]


def ctc_errors(experiment, model, grammar, train, test, minutes):
    """On the features of the hybrid `model`, with as many parameters and augmented copies."""
    speeds = SPEEDS[: 1 + model.settings["encoder.copies"]]
    held_out = ctc.examples(model, tuning_speech(experiment))
    epochs = 1 if experiment.quick else CTC_EPOCHS[minutes]
    size = ctc.parameters_of(model.network)
    head = ctc.trained(ctc.examples(model, train, speeds), held_out, size, epochs)
    return ctc.error_rate(head, grammar, held_out, ctc.examples(model, test))


def main(experiment):
    corpus = experiment.corpus("LibriSpeech", "train-clean-5", 21)
    test = experiment.corpus("LibriSpeech", "dev-clean-2", 3)
    grammar, cache = books_model(experiment), experiment.out / "features"
    encoder = QUICK_ENCODER if experiment.quick else ENCODER
    steps = {10: 1} if experiment.quick else STEPS
    curves = {}
    for minutes, step in steps.items():
        for front_end, name in ("mel", None), ("encoder", encoder):
            for emission in "gmm", "mlp":
                model = hybrid.train(
                    corpus[::step],
                    experiment.out / f"{front_end}-{emission}-{minutes}.safetensors",
                    emission=emission,
                    encoder=name,
                    lexicon="cmudict",
                    grammar=grammar,
                    settings=experiment.settings(),
                    cache=cache,
                    resume=True,
                ).configure(cache=cache)
                wer = hybrid.evaluate(model, test).wer
                curves.setdefault(f"{front_end}, {emission}", []).append(100 * wer)
        wer = ctc_errors(experiment, model, grammar, corpus[::step], test, minutes)
        curves.setdefault("encoder, CTC head", []).append(100 * wer)
    rows = [[name, *curve] for name, curve in curves.items()]
    experiment.table("% errors on dev-clean-2", ["System", *(f"{n} minutes" for n in steps)], rows)
    experiment.plot("errors", list(steps), curves, ("Minutes of speech", "% word errors"))


if __name__ == "__main__":
    run(main)
