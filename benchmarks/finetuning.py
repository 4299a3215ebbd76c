"""What a few utterances do to a model: python benchmarks/finetuning.py [NAME]

Each row is one fine-tuning with default settings. It gives the errors before and after, on the
speaker's other utterances and on other speakers'.
"""

import collections
import dataclasses
import itertools
import os
import tempfile
from pathlib import Path

from timing import run_each

import hybrid

# The figures are for the first three speakers, so choose designs on later ones.
FIRST = int(os.environ.get("HYBRID_FIRST_SPEAKER", "0"))
SPEAKERS = 3


def table(name, utterances, sizes, others_step):
    original = hybrid.Recognizer.load(name)
    speakers = sorted({one.speaker for one in utterances})
    by_speaker = {who: [one for one in utterances if one.speaker == who] for who in speakers}
    chosen = [who for who in speakers if len(by_speaker[who]) >= 1.3 * max(sizes)][FIRST:][
        :SPEAKERS
    ]
    others = [one for one in utterances if one.speaker not in chosen][::others_step]
    print("| Speaker | Utterances | Own words | Errors | Others' % errors | MB |")
    before_others = hybrid.evaluate(original, others).wer
    for who in chosen:
        rest = by_speaker[who][max(sizes) :]
        before = hybrid.evaluate(original, rest)
        for size in sizes:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "model")
                tuned = hybrid.finetune(original, by_speaker[who][:size], path)
                megabytes = path.stat().st_size / 1e6
            own, theirs = (hybrid.evaluate(tuned, part) for part in (rest, others))
            print(
                f"| {who} | {size} | {own.words} | {before.errors} to {own.errors} | "
                f"{100 * before_others:.1f} to {100 * theirs.wer:.1f} | {megabytes:.0f} |",
                flush=True,
            )


def an4():
    table("an4", hybrid.read_corpus(hybrid.find_corpus("an4") / "test.csv"), (3, 8), 1)


def english():
    readers = hybrid.read_corpus(hybrid.find_corpus("LibriSpeech") / "dev-clean-rest")
    table("english", readers, (3, 8, 20, 50), 8)


def phrases_of_common_words(model, utterances):
    """Each run of three or more of the 300 commonest words, cut out of its sentence."""
    counts = collections.Counter(word for one in utterances for word in one.text.lower().split())
    common = dict(counts.most_common(300))
    for one in utterances:
        words = model.align(one, one.text.lower()).words
        for is_common, (*run,) in itertools.groupby(words, lambda word: word.word in common):
            if is_common and len(run) >= 3 and all(word.found for word in run):
                text = " ".join(word.word for word in run)
                yield dataclasses.replace(one, text=text, start=run[0].start, end=run[-1].end)


def small_loop():
    """`english` on phrases of a loop, with the preset for them and without it."""
    model = hybrid.Recognizer.load("english")
    readers = hybrid.read_corpus(hybrid.find_corpus("LibriSpeech") / "dev-clean-rest")
    phrases = list(phrases_of_common_words(model, readers))
    tested = sorted({one.speaker for one in phrases})[:4]
    train = [one for one in phrases if one.speaker not in tested]
    test = [one for one in phrases if one.speaker in tested]
    usual = {"training.criterion": "lf-mmi", "finetune": {"learning_rate": 5e-4, "hold": 0.1}}
    print(f"{sum(one.end - one.start for one in train) / 60:.0f} minutes")
    for name, settings in ("with", {}), ("without", usual):
        tuned = hybrid.finetune(model, train, grammar="loop", settings=settings)
        result = hybrid.evaluate(tuned, test)
        mistakes = collections.Counter(pair for one in result.outcomes for pair in one.mistakes())
        print(f"{name}: {result.errors} errors in {result.words}", mistakes.most_common(12))


if __name__ == "__main__":
    run_each(an4, english, small_loop)
