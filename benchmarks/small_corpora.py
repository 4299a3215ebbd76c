"""Default training on little speech, tested on new speakers: python benchmarks/small_corpora.py

Each row gives the errors of three seeds, and how many of 320 seconds of noise get a word.
"""

import random

from timing import run_each

import hybrid

SEEDS = range(3)
DIGITS = {"zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "oh"}
FSDD_HALF = {"jackson", "theo", "george"}


def corpus(name, manifest):
    return hybrid.read_corpus(hybrid.find_corpus(name) / manifest)


def shuffled_speakers(utterances, seed):
    speakers = sorted({one.speaker for one in utterances})
    random.Random(seed).shuffle(speakers)
    return speakers


def said_by(speakers, utterances):
    return [one for one in utterances if one.speaker in speakers]


def measure(train, test, lexicon=None):
    clips = sorted(hybrid.find_corpus("noise").rglob("5-*.ogg"))
    noise = [hybrid.Utterance(path, start=at, end=at + 1) for path in clips for at in range(4)]
    for emission in "mlp", "gmm":
        models = [hybrid.train(train, emission=emission, seed=n, lexicon=lexicon) for n in SEEDS]
        errors = [hybrid.evaluate(model, test).errors for model in models]
        heard = [sum(bool(one.words) for one in model.recognize_batch(noise)) for model in models]
        print(f"| {emission} | errors {errors} | noises {heard} |", flush=True)


def fsdd_halves(trains_on_first):
    train, test = [], []
    for one in corpus("fsdd", "all.csv"):
        take = int(one.path.stem.split("_")[2])
        if (one.speaker in FSDD_HALF) != trains_on_first:
            test += [one] * (take < 30)
        elif take < 15:
            train.append(one)
    measure(train, test)


def three_speakers():
    fsdd_halves(True)


def other_three():
    fsdd_halves(False)


def noisy_commands():
    clips = corpus("commands", "train.csv")
    speakers = shuffled_speakers(clips, 0)
    measure(said_by(speakers[:50], clips), said_by(speakers[50:], clips))


def digit_strings():
    spoken = [(one, hybrid.words_of(one.text)) for one in corpus("an4", "train.csv")]
    strings = [one for one, words in spoken if len(words) > 1 and set(words) <= DIGITS]
    speakers = shuffled_speakers(strings, 0)
    train = sorted(strings, key=lambda one: speakers.index(one.speaker))[:30]
    measure(train, said_by(set(speakers) - {one.speaker for one in train}, strings))


def phones():
    spoken = corpus("an4", "train.csv")
    speakers = shuffled_speakers(spoken, 1)
    lexicon = hybrid.find_corpus("an4") / "etc" / "an4.dic"
    measure(said_by(speakers[:16], spoken), said_by(speakers[16:46], spoken), lexicon)


if __name__ == "__main__":
    run_each(three_speakers, other_three, noisy_commands, digit_strings, phones)
