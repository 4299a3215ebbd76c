"""The shipped `english` model: a factorised TDNN trained on a day of speech, and a 4-gram."""

import dataclasses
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
    "features": {"sample_rate": RATE, "bands": 32},  # or the GSM copies would set the rate
    "tdnn": {"kind": "factorised", "layers": 14, "width": 512, "bottleneck": 160},
    "training": {
        "held_out": 0,
        "rounds": 10,
        "epochs": 12,
        "batch_frames": 9600,
        "learning_rate": 2.5e-3,
    },
    "units.tied_states": 1400,
    # As the shipped file was trained; a large corpus's defaults are for the gated layers.
    "features.warp_voices": False,
    "training.weight_decay": 0.05,
    "augment.warp": 0.12,
    "augment.bend": 0,
    "augment.contrast": 0,
    "augment": {"narrow_band": 0.2, "noise": 0.3, "reverb": 0.12},
}
LARGEST_NGRAMS = {"order": 4, "ngrams": 14_500_000}  # that leave the file under 40 MB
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


def network(train, experiment):
    path = experiment.out / "network.safetensors"
    if path.exists():
        return hybrid.Recognizer.load(path)
    return hybrid.train(
        train,
        path,
        settings=experiment.settings(SETTINGS),
        lexicon="cmudict",
        noise=experiment.noise(),
        cache=experiment.out / "features",
        resume=True,
    )


def with_language(model, train, experiment):
    """The model with the books' n-grams, and a little of the transcripts'."""
    transcripts, usual_share = (
        experiment.out / "transcripts.txt",
        model.settings["decoding.text_share"],
    )
    transcripts.write_text("\n\n".join(sorted({one.text for one in train})), encoding="utf-8")
    mixed = model.configure(
        grammar=books_model(experiment, "books4", **LARGEST_NGRAMS),
        lexicon="cmudict",
        text=transcripts,
        settings={"decoding.text_share": TRANSCRIPTS_SHARE},
    )
    return mixed.configure(settings={"decoding.text_share": usual_share})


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
