"""Recognise real speech with `english`, beside PocketSphinx: python benchmarks/english.py [NAME...]

HYBRID_MODEL names another model. The corpora are those of recipes/english.
"""

import dataclasses
import importlib
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile
import torch
from rapidfuzz.distance import Levenshtein
from sphinx_peer import RATE, Sphinx, samples_of
from timing import run_each, run_hybrid

import hybrid

MODEL = os.environ.get("HYBRID_MODEL", "english")
RECIPES = Path(__file__).parents[1] / "recipes"
FAR_WIDER = {"decoding.tokens": 30_000}
NEW_WORDS = 20


def librispeech(part):
    return hybrid.read_corpus(hybrid.find_corpus("LibriSpeech") / part)


def rate_of(utterances, found):
    said = [hybrid.words_of(one.text) for one in utterances]
    heard = [hybrid.words_of(" ".join(words)) for words in found]
    return sum(map(Levenshtein.distance, said, heard)) / sum(map(len, said))


def half_hour():
    """One file through the command, start-up included. PocketSphinx gets the sentences cut."""
    spoken, started, peer = librispeech("dev-clean-2")[::4], time.perf_counter(), Sphinx()
    theirs = [peer.words(samples_of(one)) for one in spoken]
    their_seconds = time.perf_counter() - started
    with tempfile.TemporaryDirectory() as folder:
        path, samples = Path(folder, "talk.flac"), np.concatenate(list(map(samples_of, spoken)))
        soundfile.write(path, samples, RATE)
        one = min(run_hybrid("recognize", MODEL, spoken[0].path, threads=1) for _ in range(4))
        ours = run_hybrid("recognize", MODEL, path, threads=1)
    whole = hybrid.Utterance(path, " ".join(one.text for one in spoken))
    seconds = len(samples) / RATE
    print(
        f"{seconds / 60:.0f} min on one thread: ours {seconds / ours.seconds:.1f} times real time "
        f"in {ours.gigabytes:.2f} GB ({rate_of([whole], [ours.printed.split()]):.1%} errors), "
        f"PocketSphinx {seconds / their_seconds:.1f} ({rate_of(spoken, theirs):.1%}): "
        f"{their_seconds / ours.seconds:.1f} times as fast. One sentence takes {one.seconds:.1f} s"
    )


def cold_start():
    """With empty caches, on two threads."""
    sentence = librispeech("dev-clean-2")[0].path
    digit = hybrid.read_corpus(hybrid.find_corpus("fsdd") / "test.csv")[0].path
    for model, path in ("digits", digit), (MODEL, sentence):
        with tempfile.TemporaryDirectory() as cache:
            os.environ["NUMBA_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = cache
            print(f"{model}: {run_hybrid('recognize', model, path).seconds:.1f} s")


def beam():
    """The default search and a far wider one, on one thread, from the files."""
    torch.set_num_threads(1)
    model, test = hybrid.Recognizer.load(MODEL), librispeech("dev-clean-rest")[1::3]
    wide = FAR_WIDER | {"decoding.beam": 20 * model.settings["decoding.language_weight"]}
    for name, own in ("default", model), ("far wider", model.configure(settings=wide)):
        own.recognize(test[0])
        result = hybrid.evaluate(own, test)
        speed = sum(outcome.seconds for outcome in result.outcomes) / result.elapsed
        print(f"{name}: {result.wer:.2%} of {result.words:,} words, {speed:.1f} times real time")


def other_speech():
    """The recipe's held-out Common Voice and speechocean762."""
    sys.path[:0] = str(RECIPES), str(RECIPES / "english")  # before our own speech.py
    with tempfile.TemporaryDirectory() as folder:
        experiment = importlib.import_module("harness").Experiment(Path(folder), quick=False)
        tests = importlib.import_module("speech").other_corpora(experiment)[1]
    model, peer = hybrid.Recognizer.load(MODEL), Sphinx()
    for name, test in tests.items():
        theirs = rate_of(test, [peer.words(samples_of(one)) for one in test])
        ours = hybrid.evaluate(model, test)
        print(f"{name}, {ours.words:,} words: ours {ours.wer:.1%}, PocketSphinx {theirs:.1%}")


def telephone():
    """dev-clean-2 as it is, with how often words of each confidence are right; and at 8 kHz."""
    model, test = hybrid.Recognizer.load(MODEL), librispeech("dev-clean-2")
    wide = [result.words for result in model.recognize_batch(test)]
    narrow = [model.recognize(samples_of(one, 8000), 8000).words for one in test]
    rates = [rate_of(test, [[w.word for w in words] for words in own]) for own in (wide, narrow)]
    print(f"{rates[0]:.2%} errors; through 8 kHz {rates[1]:.2%}")
    sure, right = np.array([word.confidence for words in wide for word in words]), []
    for one, words in zip(test, wide, strict=True):
        edits = Levenshtein.editops([w.word.lower() for w in words], hybrid.words_of(one.text))
        wrong = {edit.src_pos for edit in edits if edit.tag != "insert"}
        right += [place not in wrong for place in range(len(words))]
    for low, high in (0, 0.4), (0.4, 0.6), (0.6, 0.85), (0.85, 0.95), (0.95, 1):
        chosen = (low < sure) & (sure <= high)
        print(
            f"confidence {low} to {high}: {chosen.sum():,} words, with a mean of "
            f"{sure[chosen].mean():.1%}; {np.array(right)[chosen].mean():.1%} are right"
        )


def own_text():
    """A page with a sentence for each of 20 unknown words, tested on other sentences with them."""
    model, holding = hybrid.Recognizer.load(MODEL), {}
    known = set(map(str.lower, model.vocabulary))
    for one in librispeech("dev-clean-rest"):
        for word in sorted(set(hybrid.words_of(one.text)) - known):
            holding.setdefault(word, []).append(one)
    words = sorted(holding, key=lambda word: -len(holding[word]))[:NEW_WORDS]
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "page.txt")
        page.write_text("".join(f"{holding[word][0].text.capitalize()}.\n" for word in words))
        mixed = model.configure(text=page)
    for name, part in ("the page's sentences", slice(1)), ("other sentences", slice(1, None)):
        found = [
            word in hybrid.words_of(mixed.recognize(one).text)
            for word in words
            for one in holding[word][part]
        ]
        print(f"in {name}: {sum(found)} of {len(found)} found")


def digit_grammar():
    """All of fsdd, which it never trained on."""
    digits = hybrid.read_corpus(hybrid.find_corpus("fsdd") / "all.csv")
    words = " | ".join(sorted({one.text for one in digits}))
    with tempfile.TemporaryDirectory() as folder:
        grammar = Path(folder, "digits.jsgf")
        grammar.write_text(f"#JSGF V1.0;\ngrammar digits;\npublic <digit> = {words};\n")
        model = hybrid.Recognizer.load(MODEL).configure(grammar=grammar)
    print(f"{hybrid.evaluate(model, digits).wer:.2%} errors in {len(digits):,} digits")


def fine_tuned_an4():
    """With a plain word loop and default settings."""
    folder = hybrid.find_corpus("an4")
    model = hybrid.finetune(MODEL, folder / "train.csv", grammar="loop")
    print(f"{hybrid.evaluate(model, folder / 'test.csv').wer:.2%} errors")


def fine_tuned_fsdd():
    """Each speaker left out in turn, with default settings."""
    digits, rates = hybrid.read_corpus(hybrid.find_corpus("fsdd") / "all.csv"), []
    for speaker in sorted({one.speaker for one in digits}):
        others = [one for one in digits if one.speaker != speaker]
        model = hybrid.finetune(MODEL, others, grammar="word")
        rates.append(hybrid.evaluate(model, [one for one in digits if one.speaker == speaker]).wer)
        print(f"{speaker}: {rates[-1]:.1%}", flush=True)
    print(f"mean: {np.mean(rates):.2%}")


def few_voices():
    """Fine-tuning on eight speakers' commands, with the preset for few voices and without it."""
    clips = hybrid.read_corpus(hybrid.find_corpus("commands") / "train.csv")
    speakers = sorted({one.speaker for one in clips})
    train = [one for one in clips if one.speaker in speakers[:8]]
    test = [one for one in clips if one.speaker in speakers[8:]][::3]
    unnamed = [dataclasses.replace(one, speaker="") for one in train]  # which counts as one voice
    for name, own in ("with", train), ("without", unnamed):
        result = hybrid.evaluate(hybrid.finetune(MODEL, own, grammar="word"), test)
        print(
            f"{name}: {result.errors} errors in {result.words} words, from {len(own)}", flush=True
        )


def noise():
    """ESC-10's fifth fold, which training never heard."""
    clips = sorted(hybrid.find_corpus("noise").rglob("5-*.ogg"))
    results = hybrid.Recognizer.load(MODEL).recognize_batch(clips)
    minutes = sum(soundfile.info(path).duration for path in clips) / 60
    print(f"{sum(len(result.words) for result in results)} word(s) in {minutes:.1f} min")


if __name__ == "__main__":
    run_each(
        half_hour,
        cold_start,
        beam,
        other_speech,
        telephone,
        own_text,
        digit_grammar,
        fine_tuned_an4,
        fine_tuned_fsdd,
        few_voices,
        noise,
    )
