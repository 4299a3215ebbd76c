"""The shipped `english` model: a gated TDNN trained on a day of speech, a 4-gram and a rescorer."""

import dataclasses
import itertools
import math
import sys
import zlib
from pathlib import Path

import soundfile
from scipy import signal

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import books_model, run

RATE = 16000
LIBRISPEECH = ["train-clean-5", "test-other", "dev-other-part"]
LONGEST_SECONDS = 40  # Common Voice has short sentences, so a longer clip is a fault
HELD_OUT_EVERY, COPY_EVERY = 10, 6
# Each is a file suffix, soundfile's subtype, and the rate that the codec runs at.
CODECS = [("mp3", "MPEG_LAYER_III", RATE), ("ogg", "OPUS", RATE), ("wav", "GSM610", 8000)]
SETTINGS = {
    "emission": "tdnn",
    "features.sample_rate": RATE,  # or the GSM copies would set the rate
    "tdnn": {"kind": "gated", "layers": 10, "width": 256, "bottleneck": 288, "dropout": 0.05},
    "training": {
        "held_out": 0,
        "rounds": 10,
        "epochs": 8,
        "batch_frames": 9600,
        "weight_decay": 0.1,
    },
    "units.tied_states": 1200,
    "augment": {"narrow_band": 0.15, "noise": 0.25, "reverb": 0.1},
}
FURTHER = {
    "finetune": {"updates": 7200, "learning_rate": 2e-3, "hold": 0},
    "training.batch_frames": 9600,
    "augment.narrow_band": 0.2,
}
ON_SINGLE_WORDS = {
    "finetune": {"updates": 360, "learning_rate": 2e-4, "hold": 0},
    "training.batch_frames": 9600,
    "augment.narrow_band": 0.3,
}
LEAST_WORD_SECONDS, LEAST_PAUSE_SECONDS = 0.2, 0.1
RESCORER_EPOCHS = 0.18
TOKENS = 2500  # as accurate as the default on dev-clean-rest, and faster
LARGEST_NGRAMS = {"order": 4, "ngrams": 14_500_000}  # that leave room for the rest in 40 MB
TRANSCRIPTS_SHARE = 0.02  # of the language model, for words that old books lack


def split(utterances, key):
    """To train on, and held out. A hash decides, so that the split never changes."""
    parts = [], []
    for one in utterances:
        parts[zlib.crc32(key(one).encode()) % HELD_OUT_EVERY == 0].append(one)
    return parts


def through_codecs(utterances, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for number, one in enumerate(utterances):
        suffix, subtype, rate = CODECS[number % len(CODECS)]
        path = folder / f"{one.path.stem}.{suffix}"
        if not path.exists():
            samples, own_rate = soundfile.read(one.path)
            partial = folder / f"partial.{suffix}"
            resampled = signal.resample_poly(samples, rate, own_rate).clip(-1, 1)
            lossy = {"compression_level": 0.9} if suffix != "wav" else {}
            soundfile.write(partial, resampled, rate, subtype, **lossy)
            partial.rename(path)
        yield dataclasses.replace(one, path=path)


def other_corpora(experiment):
    """Their training utterances, and their tests by name."""
    # Common Voice names no speakers, and many people read each of its sentences.
    home = experiment.corpus("commonvoice", "cv-valid-dev.csv")
    home = [one for one in home if soundfile.info(one.path).duration < LONGEST_SECONDS]
    home, home_test = split(home, lambda one: one.text)
    learners = [
        one for part in ("train", "test") for one in experiment.corpus("speechocean762", part)
    ]
    learners, learners_test = split(learners, lambda one: one.speaker)
    return home + learners, {"Common Voice": home_test, "speechocean762": learners_test}


def corpora(experiment):
    """The training utterances, and the tests by name."""
    read = [one for part in LIBRISPEECH for one in experiment.corpus("LibriSpeech", part, 21)]
    others, tests = other_corpora(experiment)
    train = [*read, *through_codecs(read[::COPY_EVERY], experiment.out / "codecs"), *others]
    tests["dev-clean-2"] = experiment.corpus("LibriSpeech", "dev-clean-2")
    return [dataclasses.replace(one, text=one.text.lower()) for one in train], tests


def single_words(model, utterances):
    """The words beside a pause, each cut out as an utterance. They sound most like commands."""
    for one in utterances:
        try:
            words = [word for word in model.align(one, one.text).words if word.found]
        except hybrid.HybridError:
            continue  # training skips it too, and says why
        inner = (after.start - before.end for before, after in itertools.pairwise(words))
        pauses = itertools.pairwise([math.inf, *inner, math.inf])
        for word, around in zip(words, pauses, strict=False):
            if max(around) >= LEAST_PAUSE_SECONDS and word.end - word.start >= LEAST_WORD_SECONDS:
                yield dataclasses.replace(one, text=word.word, start=word.start, end=word.end)


def network(train, experiment):
    """Three stages, each of which is skipped if its file is there."""
    first, second, third = (
        experiment.out / f"{name}.safetensors" for name in ("network", "further", "polished")
    )
    options = {"noise": experiment.noise(), "cache": experiment.out / "features", "resume": True}
    hurried = {"finetune": {"updates": 3}} if experiment.quick else {}
    if not first.exists():
        settings = experiment.settings(SETTINGS)
        hybrid.train(train, first, settings=settings, lexicon="cmudict", **options)
    if not second.exists():
        read = [one for one in train if one.path.is_relative_to(experiment.folder("LibriSpeech"))]
        hybrid.finetune(first, train + read, second, settings=FURTHER | hurried, **options)
    if not third.exists():
        data = [*train[1::4], *single_words(hybrid.Recognizer.load(second), train[::6])]
        hybrid.finetune(second, data, third, settings=ON_SINGLE_WORDS | hurried, **options)
    return hybrid.Recognizer.load(third)


def rescorer(experiment):
    """Without a folder of books, the shipped model's."""
    path = experiment.out / "books.rescorer"
    try:
        books = experiment.folder("books")
    except hybrid.HybridError:
        return "english"
    if not path.exists():
        hybrid.train_rescorer(books, path, epochs=RESCORER_EPOCHS, resume=True)
    return path


def with_language(model, train, experiment):
    """The model with the books' n-grams and rescorer, and a little of the transcripts."""
    transcripts, usual_share = (
        experiment.out / "transcripts.txt",
        model.settings["decoding.text_share"],
    )
    transcripts.write_text("\n\n".join(sorted({one.text for one in train})), encoding="utf-8")
    mixed = model.configure(
        grammar=books_model(experiment, "books4", **LARGEST_NGRAMS),
        lexicon="cmudict",
        text=transcripts,
        rescorer=rescorer(experiment),
        settings={"decoding.text_share": TRANSCRIPTS_SHARE},
    )
    return mixed.configure(settings={"decoding.text_share": usual_share, "decoding.tokens": TOKENS})


def main(experiment):
    train, tests = corpora(experiment)
    mixed = with_language(network(train, experiment), train, experiment)
    tuned = hybrid.tune(mixed, experiment.corpus("LibriSpeech", "dev-clean-rest")[::3])
    shipped = experiment.out / "english.safetensors"
    tuned.save(shipped, compact=True)
    model = hybrid.Recognizer.load(shipped)
    rows = [[name, 100 * hybrid.evaluate(model, data).wer] for name, data in tests.items() if data]
    experiment.table(f"{shipped.stat().st_size / 1e6:.1f} MB", ["Test", "% errors"], rows)


if __name__ == "__main__":
    run(main)
