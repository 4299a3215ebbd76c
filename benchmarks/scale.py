"""Training on many hours: python benchmarks/scale.py [NAME...]

The hours are Mini LibriSpeech's training set, repeated. Times are the processor's, on one thread.
"""

import collections
import time

import torch
from timing import peak_gigabytes, run_each

import hybrid
from hybrid.decoding.configure import lexicon_from
from hybrid.training.loop import Files, execute
from hybrid.training.new_run import Extras, new_run

COPIES_IN_TEN_HOURS = 2
# Every kind of pass once, with one size of model whatever the hours.
BRIEF = {
    "units.tied_states": 2000,
    "gmm.mixtures": 1,
    "features.projected": 0,
    "network": {"hidden": [128], "bottleneck": 32, "stride": 1},
    "training": {"iterations": 1, "realign_every": 2, "rounds": 1, "epochs": 0.05},
    "decoding": {"language_weight": 1, "word_penalty": 0, "tokens": 100},
}


def passes(copies):
    torch.set_num_threads(1)
    corpus = hybrid.read_corpus(hybrid.find_corpus("LibriSpeech") / "train-clean-5") * copies
    seconds, started = collections.Counter(), time.process_time()
    run, steps = new_run(corpus, BRIEF, torch.device("cpu"), Extras(lexicon_from("cmudict", None)))
    seconds["features"] = time.process_time() - started
    for step in steps:
        started = time.process_time()
        execute(run, [step], Files())
        seconds[step.stage] += time.process_time() - started
    hours = run.data.frames_in(run.data.items) / 360_000
    each = ", ".join(f"{stage} {own / hours:.1f}" for stage, own in seconds.items())
    print(f"{hours:.0f} hours, peak {peak_gigabytes():.2f} GB; seconds for each hour: {each}")


def ten_hours():
    passes(COPIES_IN_TEN_HOURS)


def hundred_hours():
    passes(10 * COPIES_IN_TEN_HOURS - 1)


if __name__ == "__main__":
    run_each(ten_hours, hundred_hours)
