"""A new language from half an hour: letters on a Whisper encoder, beside a CTC head on it."""

import itertools
import sys
from pathlib import Path

from rapidfuzz.distance import Levenshtein

import hybrid

sys.path += [str(Path(__file__).parents[1] / "encoders"), str(Path(__file__).parents[1])]
import ctc
from harness import run

ENCODER, QUICK_ENCODER = "openai/whisper-base", "openai/whisper-tiny"
STEP = 8  # half an hour is every so-manyth utterance
CTC_EPOCHS = 30
LEFT_OUT = "martial"


def greedy_errors(experiment, model, train, held_out, test):
    """The character error rate, spaces counted, of a head as large as the model's network."""
    train, held_out, test = (ctc.examples(model, part) for part in (train, held_out, test))
    labels = ["", *sorted({letter for _, text in train + held_out for letter in text})]
    epochs = 1 if experiment.quick else CTC_EPOCHS
    head = ctc.trained(train, held_out, ctc.parameters_of(model.network), epochs, labels)
    errors = 0
    for table, (_, text) in zip(ctc.outputs(head, test), test, strict=True):
        heard = "".join(labels[column] for column, _ in itertools.groupby(table.argmax(1).tolist()))
        errors += Levenshtein.distance(heard.strip(), text)
    return errors / sum(len(text) for _, text in test)


def main(experiment):
    corpus = experiment.corpus("mboshi", "train.csv", 320)
    test = experiment.corpus("mboshi", "dev.csv", 5)
    others = [one for one in corpus[::STEP] if one.speaker != LEFT_OUT]
    stranger = [one for one in test if one.speaker == LEFT_OUT]
    cache = experiment.out / "features"
    plans = {
        "half an hour": (corpus[::STEP], test),
        "without one speaker, on that one": (others, stranger),
        "four hours": (corpus, test),
    }
    rows = []
    for name, (train, tested) in list(plans.items())[: 1 if experiment.quick else None]:
        encoder = QUICK_ENCODER if experiment.quick else ENCODER
        model = hybrid.train(train, encoder=encoder, settings=experiment.settings(), cache=cache)
        model = model.configure(cache=cache)
        figures = hybrid.evaluate(model, tested).summary()
        rows.append([name, 100 * figures["cer_with_spaces"], 100 * figures["wer"]])
        print(*rows[-1], flush=True)
        if name == "half an hour":
            errors = greedy_errors(experiment, model, train, corpus[STEP // 2 :: 8 * STEP], test)
            rows.append(["a CTC head on the same", 100 * errors, ""])
    experiment.table("% errors", ["Training", "Characters, with spaces", "Words"], rows)


if __name__ == "__main__":
    run(main)
