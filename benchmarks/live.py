"""Live sound and many files, with `english`: python benchmarks/live.py [NAME...]"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import torch
from rapidfuzz.distance import Levenshtein
from timing import MEASURED, run_each, run_hybrid

import hybrid

RATE, PIECE_SECONDS = 16000, 0.1
PIPED_HOURS = 3


def readers(name="dev-clean-rest", most=None):
    """Each one's utterances end to end: samples, and words."""
    by_speaker = {}
    for one in hybrid.read_corpus(hybrid.find_corpus("LibriSpeech") / name):
        by_speaker.setdefault(one.speaker, []).append(one)
    for own in by_speaker.values():
        samples = np.concatenate([soundfile.read(one.path, dtype="int16")[0] for one in own[:most]])
        yield samples, hybrid.words_of(" ".join(one.text for one in own[:most]))


def streamed(model, samples, size):
    """The result, and for each word the seconds from its end until it was final."""
    stream, waits = model.stream(RATE), []
    for first in range(0, len(samples), size):
        waits += [(first + size) / RATE - word.end for word in stream.feed(samples[first:][:size])]
    return stream.finish(), waits


def errors():
    torch.set_num_threads(1)
    model = hybrid.Recognizer.load("english", "cpu")
    counts, waits = np.zeros(3, int), []
    for samples, said in readers():
        live, own_waits = streamed(model, samples, round(PIECE_SECONDS * RATE))
        results = live, model.recognize(samples, RATE)
        mistakes = (Levenshtein.distance(said, hybrid.words_of(one.text)) for one in results)
        counts += [*mistakes, len(said)]
        waits += own_waits
    live_errors, whole_errors, words = counts
    print(f"of {words:,} words, {live_errors:,} errors live and {whole_errors:,} in whole files")
    half, most = np.quantile(waits, [0.5, 0.9])
    print(f"half are final {half:.2f} s after their end, and nine in ten after {most:.2f} s")
    print("other pieces give the same result:", streamed(model, samples, 7777)[0] == live)


def pipe():
    speech = np.concatenate([samples for samples, _ in readers()])
    command = [sys.executable, "-c", MEASURED, "recognize", "english", "-", "--stream"]
    for hours in 0.1, PIPED_HOURS:
        sound = np.resize(speech, round(hours * 3600 * RATE)).tobytes()
        started, own = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, input=sound, env=own, capture_output=True, check=True)
        speed = hours * 3600 / (time.perf_counter() - started)
        print(
            f"{hours} hours: {speed:.0f} times real time, {float(done.stdout.split()[-1]):.2f} GB"
        )


def jobs():
    utterances = hybrid.read_corpus(hybrid.find_corpus("LibriSpeech") / "dev-clean-rest")
    with tempfile.TemporaryDirectory() as folder:
        for one in utterances:
            Path(folder, one.path.name).symlink_to(one.path.absolute())
        one, two = (run_hybrid("recognize", "english", folder, "--jobs", n) for n in (1, 2))
    print(f"{one.seconds:.0f} s with one job, and {one.seconds / two.seconds:.2f} times as fast")
    print("the same words:", one.printed == two.printed)


if __name__ == "__main__":
    run_each(errors, pipe, jobs)
