"""What a few utterances do to a model: python benchmarks/finetuning.py [NAME]

Each row is one fine-tuning with default settings. It gives the errors before and after, on the
speaker's other utterances and on other speakers'.
"""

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


if __name__ == "__main__":
    run_each(an4, english)
