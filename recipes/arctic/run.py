"""Forced alignment from a flat start on 100 read sentences, against the corpus's own word times."""

import csv
import dataclasses
import sys
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run

PHONES = {"lexicon": ["cmudict", Path(__file__).with_name("extra.dict")]}
ENCODER = {"encoder": "openai/whisper-base"}
ON_MEL_BANDS = {"gmm": PHONES | {"emission": "gmm"}, "mlp": PHONES}
SYSTEMS = ON_MEL_BANDS | {"whisper-base": PHONES | ENCODER, "letters": ENCODER, "noisy": ENCODER}
SNR_DB = 10
REVERBERATION_SECONDS = 0.5  # in which the echo falls by 60 dB; it is as strong as the direct sound


def in_a_noisy_room(utterances, experiment):
    rng = np.random.default_rng(0)
    noises = experiment.noise(held_out=True)
    for one in utterances:
        samples, rate = soundfile.read(one.path)
        tail = rng.normal(size=round(REVERBERATION_SECONDS * rate))
        tail *= np.logspace(0, -3, len(tail))
        samples += signal.fftconvolve(samples, tail / np.linalg.norm(tail))[: len(samples)]
        noise = rng.normal(size=len(samples))
        if noises:
            clip, own_rate = soundfile.read(rng.choice(noises))
            noise = np.resize(signal.resample_poly(clip, rate, own_rate), len(samples))
        samples += noise * samples.std() / noise.std() * 10 ** (-SNR_DB / 20)
        path = experiment.out / f"{one.path.stem}.wav"
        soundfile.write(path, samples / np.abs(samples).max(), rate)
        yield dataclasses.replace(one, path=path)


def reference_words(folder):
    reference = {}
    with (folder / "words.csv").open() as file:
        for row in csv.DictReader(file):
            words = reference.setdefault(Path(row["path"]).stem, [])
            if row["word"] == "'s":  # the corpus times this ending apart from its word
                words[-1] |= {"word": words[-1]["word"] + "'s", "end": row["end"]}
            else:
                words.append(row)
    return reference


def main(experiment):
    clean = experiment.corpus("arctic", "all.csv", quick_size=10)
    reference = reference_words(experiment.folder("arctic"))
    rows = []
    for name, options in (ON_MEL_BANDS if experiment.quick else SYSTEMS).items():
        data = list(in_a_noisy_room(clean, experiment)) if name == "noisy" else clean
        out = experiment.out / f"{name}.safetensors"
        model = hybrid.train(data, out, settings=experiment.settings(), **options)
        misses, found = [], []
        for one in data:
            theirs = reference[one.path.stem]
            text = " ".join(row["word"] for row in theirs)
            for word, row in zip(model.align(one, text).words, theirs, strict=True):
                misses += [word.start - float(row["start"]), word.end - float(row["end"])]
                found.append(word.found)
        sizes = 1000 * np.abs(misses)
        near = [100 * np.mean(sizes <= limit) for limit in (25, 50)]
        rows.append([name, len(sizes), *near, np.median(sizes), 100 * np.mean(found)])
    columns = ["Boundaries", "% within 25 ms", "% within 50 ms", "Median miss, ms", "% found"]
    experiment.table("Word boundaries", ["System", *columns], rows)


if __name__ == "__main__":
    run(main)
