"""The speech that the English models learn from, and what is held out."""

import csv
import dataclasses
import zlib

import soundfile
from scipy import signal
from teacher import write_labels

import hybrid

RATE = 16000
LIBRISPEECH = ["train-clean-5", "test-other", "dev-other-part"]
TEACHER = "openai/whisper-small.en"
LONGEST_SECONDS = 40  # Common Voice has short sentences, so a longer clip is a fault
HELD_OUT_EVERY, COPY_EVERY = 10, 6
# Each is a file suffix, soundfile's subtype, and the rate that the codec runs at.
CODECS = [("mp3", "MPEG_LAYER_III", RATE), ("ogg", "OPUS", RATE), ("wav", "GSM610", 8000)]
TUNING_INTERVIEWS = 2
PASSAGE_SECONDS = 15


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


def recent_voices(experiment):
    """Recent Common Voice. Most of it has no text, and gets the teacher's."""
    folder = experiment.folder("commonvoice-new")
    labels = experiment.out / "labels.csv"
    if not labels.exists():
        experiment.out.mkdir(parents=True, exist_ok=True)
        with (folder / "untranscribed.csv").open(encoding="utf-8") as file:
            paths = [(folder / row["path"]).absolute() for row in csv.DictReader(file)]
        teacher = "openai/whisper-tiny.en" if experiment.quick else TEACHER
        write_labels(teacher, paths[: 2 if experiment.quick else None], labels)
    has_rows = len(labels.read_text(encoding="utf-8").splitlines()) > 1
    labelled = hybrid.read_corpus(labels) if has_rows else []
    return experiment.corpus("commonvoice-new", "transcribed.csv") + labelled


def corpora(experiment):
    """The training utterances, and the tests by name."""
    read = [one for part in LIBRISPEECH for one in experiment.corpus("LibriSpeech", part, 21)]
    others, tests = other_corpora(experiment)
    copies = through_codecs(read[::COPY_EVERY], experiment.out / "codecs")
    train = [*read, *copies, *others, *recent_voices(experiment)]
    tests["dev-clean-2"] = experiment.corpus("LibriSpeech", "dev-clean-2")
    return [dataclasses.replace(one, text=one.text.lower()) for one in train], tests


def interviews(experiment, aligner):
    """The two that are for tuning, in passages of whole turns."""
    for path in sorted(experiment.folder("conversation").glob("*.mp3"))[:TUNING_INTERVIEWS]:
        lines = path.with_suffix(".txt").read_text(encoding="utf-8").splitlines()
        turns = [line.partition(":")[2].strip() for line in lines if line.strip()]
        passage = []
        for turn in aligner.align(path, "\n".join(turns), cues="lines").cues:
            passage.append(turn)
            if turn.end - passage[0].start >= PASSAGE_SECONDS:
                text = " ".join(one.text for one in passage)
                yield hybrid.Utterance(path, text, start=passage[0].start, end=turn.end)
                passage = []
