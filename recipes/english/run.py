"""The shipped `english` and `english-large`, with the words that they share and the writer."""

import sys
from pathlib import Path

import hybrid

sys.path += [str(Path(__file__).parent), str(Path(__file__).parents[1])]
import designs
import speech
import words
from harness import run

QUICK_ENCODER = {"encoder": "openai/whisper-tiny.en", "settings": {"encoder.layer": 1}}


def trained(experiment, name, train, design, settings=None, **options):
    """A stage whose file is there is skipped."""
    path = experiment.out / f"{name}.safetensors"
    if not path.exists():
        hybrid.train(
            train,
            path,
            settings=experiment.settings(design | (settings or {})),
            lexicon="cmudict",
            noise=experiment.noise(),
            resume=True,
            **options,
        )
    return hybrid.Recognizer.load(path)


def main(experiment):
    train, tests = speech.corpora(experiment)
    first = trained(experiment, "first", train, designs.FIRST)
    small = trained(experiment, "small", train, designs.SMALL, start_from=first)
    encoder = QUICK_ENCODER if experiment.quick else {"encoder": designs.ENCODER}
    head = trained(experiment, "head", train, designs.HEAD, start_from=first, **encoder)
    words.writer(experiment)

    # Confidences are fitted to books and talk together, so that they hold on both.
    books = experiment.corpus("LibriSpeech", "dev-clean-rest")[:: designs.TUNED_EVERY]
    tuning = [*books, *speech.interviews(experiment, head)]
    paths = [experiment.out / f"{name}.safetensors" for name in ("english", "english-large")]
    for path, model, decoding in zip(paths, (small, head), designs.DECODING, strict=True):
        tuned = hybrid.tune(words.with_words(model, experiment), tuning, settings=decoding)
        tuned.save(path, compact=True, beside=paths[0] if model is head else None)

    rows = [
        [name, *(100 * hybrid.evaluate(path, data).wer for path in paths)]
        for name, data in tests.items()
        if data
    ]
    experiment.table("% errors", ["Test", *(path.stem for path in paths)], rows)


if __name__ == "__main__":
    run(main)
