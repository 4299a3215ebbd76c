"""Time training, recognition and alignment on real speech: python benchmarks/speech.py [NAME...]"""

import json
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import torch
from rapidfuzz.distance import Levenshtein
from timing import fastest, peak_gigabytes, run_each, run_hybrid

import hybrid
from hybrid import find_corpus, read_corpus


def corpus(name, part):
    return read_corpus(find_corpus(name) / f"{part}.csv")


def features(model, utterances):
    return [model.features(one).numpy() for one in utterances]


def as_features(utterances):
    """Rows of MFCCs, so that no front end is timed."""
    front = hybrid.train(corpus("fsdd", "train")[::30], emission="dtw")
    frames = features(front, utterances)
    return [((own, 0), one.text) for own, one in zip(frames, utterances, strict=True)]


def gmm_training():
    """8 states, 4 Gaussians and 10 iterations, from the same features in memory."""
    from hmmlearn.hmm import GMMHMM

    train, test = corpus("fsdd", "train"), corpus("fsdd", "test")
    front = hybrid.train(train[::30], emission="gmm")
    frames, test_frames = features(front, train), features(front, test)
    settings = {
        "units.states": 8,
        "units.silence_states": 0,
        "gmm.mixtures": 4,
        "training.iterations": 10,
    }
    ours = partial(
        hybrid.train,
        [((one, 0), row.text) for one, row in zip(frames, train, strict=True)],
        emission="gmm",
        settings=settings,
    )
    (own_time,) = fastest(ours, seconds=9)
    started, models, rng = time.perf_counter(), {}, np.random.default_rng(0)
    for word in sorted({one.text for one in train}):
        takes = [
            one.astype(float) for one, row in zip(frames, train, strict=True) if row.text == word
        ]
        # From its own start and without a floor, states starve and the model turns to NaN.
        model = GMMHMM(8, 4, n_iter=10, tol=-np.inf, init_params="w", covars_weight=0.01)
        cuts = zip(*(np.array_split(take, 8) for take in takes), strict=True)
        states = [np.vstack(pieces) for pieces in cuts]
        model.means_ = np.array([rng.choice(own, 4, replace=False) for own in states])
        model.covars_ = np.array([[own.var(0)] * 4 for own in states])
        model.startprob_, moves = np.eye(8)[0], np.eye(8) + np.eye(8, k=1)
        model.transmat_ = moves / moves.sum(1, keepdims=True)
        models[word] = model.fit(np.vstack(takes), [len(take) for take in takes])
    their_time = time.perf_counter() - started
    theirs = np.mean(
        [
            max(models, key=lambda word: models[word].score(one)) != row.text
            for one, row in zip(test_frames, test, strict=True)
        ]
    )
    own = hybrid.evaluate(
        ours(), [((one, 0), row.text) for one, row in zip(test_frames, test, strict=True)]
    ).wer
    print(
        f"ours {own_time:.2f} s ({own:.1%} errors), hmmlearn {their_time:.0f} s ({theirs:.1%}): "
        f"{their_time / own_time:.0f} times as fast"
    )


def recognition():
    """From the audio files, with default models of the digits; speed does not depend on epochs."""
    train, test = corpus("fsdd", "train"), corpus("fsdd", "test")
    for emission in "gmm", "mlp":
        model = hybrid.train(
            train, emission=emission, settings={"training.epochs": 0.2, "training.rounds": 1}
        )
        seconds = sum(soundfile.info(one.path).duration for one in test)
        (taken,) = fastest(partial(model.recognize_batch, [one.path for one in test]), seconds=3)
        print(
            f"{emission}: {seconds / taken:.0f} times real time; peak {peak_gigabytes():.2f} GB, "
            "training included"
        )


def word_loop():
    """an4's words and others from cmudict, 1,000 in all, as a loop over an4's test set."""
    from pocketsphinx import get_model_path
    from sphinx_peer import Sphinx, samples_of

    model, test = hybrid.Recognizer.load("an4"), corpus("an4", "test")
    phones = {column.partition("/")[0] for column in model.columns}
    dictionary = {}
    for line in Path(get_model_path("en-us/cmudict-en-us.dict")).read_text().splitlines():
        word, *units = line.split()
        dictionary.setdefault(word.partition("(")[0], []).append(units)
    words = set(map(str.lower, model.vocabulary)) & dictionary.keys()
    for word in np.random.default_rng(0).permutation(sorted(dictionary)).tolist():
        if len(words) < 1000 and word.isalpha() and phones.issuperset(dictionary[word][0]):
            words.add(word)
    with tempfile.TemporaryDirectory() as folder:
        grammar, lexicon = Path(folder, "loop.jsgf"), Path(folder, "loop.dict")
        grammar.write_text(
            f"#JSGF V1.0;\ngrammar loop;\npublic <s> = ({' | '.join(sorted(words))})+;\n"
        )
        lexicon.write_text(
            "".join(
                f"{word}{f'({n + 1})' if n else ''} {' '.join(units)}\n"
                for word in sorted(words)
                for n, units in enumerate(dictionary[word])
            )
        )
        model = model.configure(lexicon=lexicon, grammar=grammar)
        # A unigram model is the same loop, and PocketSphinx searches it faster than a grammar.
        unigrams = "".join(f"-3.0 {word} 0\n" for word in ["<s>", "</s>", *sorted(words)])
        grammar.write_text(
            f"\\data\\\nngram 1={len(words) + 2}\n\n\\1-grams:\n{unigrams}\n\\end\\\n"
        )
        peer = Sphinx(lm=str(grammar), dict=str(lexicon))
    torch.set_num_threads(1)
    model.recognize(test[0].path)
    ours = hybrid.evaluate(model, test).summary()
    started = time.perf_counter()
    heard = [peer.words(samples_of(one)) for one in test]
    theirs = sum(soundfile.info(one.path).duration for one in test) / (
        time.perf_counter() - started
    )
    errors = sum(map(Levenshtein.distance, heard, (hybrid.words_of(one.text) for one in test)))
    print(
        f"{len(model.vocabulary)} words, one thread: ours {ours['times_real_time']:.0f} times real "
        f"time ({ours['wer']:.1%} errors), PocketSphinx {theirs:.0f} ({errors / ours['words']:.1%})"
    )


def long_alignment():
    """`hybrid align digits` on an hour of fsdd clips in random order, with one word changed."""
    clips, rng = corpus("fsdd", "all"), np.random.default_rng(0)
    words, ends = [], [0.0]
    with tempfile.TemporaryDirectory() as folder:
        with soundfile.SoundFile(Path(folder, "hour.wav"), "w", 8000, 1) as hour:
            while ends[-1] < 3600:
                clip = clips[rng.integers(len(clips))]
                hour.write(samples := soundfile.read(clip.path)[0])
                words.append(clip.text)
                ends.append(ends[-1] + len(samples) / 8000)
        changed = len(words) // 2
        words[changed] = "six" if words[changed] != "six" else "one"
        Path(folder, "hour.txt").write_text(" ".join(words))
        cost = run_hybrid("align", "digits", folder, "--out", folder, "--format", "json")
        aligned = json.loads(Path(folder, "hour.json").read_text())["words"]
    middles = np.array([(word["start"] + word["end"]) / 2 for word in aligned])
    rank = sum(word["confidence"] <= aligned[changed]["confidence"] for word in aligned)
    print(
        f"{len(words)} words in {cost.seconds:.0f} s and {cost.gigabytes:.2f} GB; "
        f"{np.mean((ends[:-1] < middles) & (middles < ends[1:])):.2%} inside their clip; the "
        f"changed word is number {rank} from the least confident"
    )


def timing():
    """Nine-state word models on fsdd, on one thread, from features to words."""
    torch.set_num_threads(1)
    train, test = (as_features(corpus("fsdd", part)) for part in ("train", "test"))
    variants = {
        "plain": {},
        "constraint": {"constraint": True},
        "gamma": {"durations": "gamma"},
        "bounded gamma": {"durations": "gamma", "bounded": True},
        "gamma and constraint": {"durations": "gamma", "constraint": True},
    }
    for trim in 0.025, 0.0:
        settings = {"units.states": 9, "units.silence_states": 0, "timing.constraint_trim": trim}
        model = hybrid.train(train, emission="gmm", settings=settings)
        models = [model.configure(settings={"timing": changes}) for changes in variants.values()]
        results = [hybrid.evaluate(one, test).summary() for one in models]
        frames = [own for (own, _), _ in test]
        times = fastest(*(partial(one.recognize_batch, frames, 0) for one in models))
        for name, result, taken in zip(variants, results, times, strict=True):
            cells = result.get("cells_searched", 1) / result.get("cells", 1)
            print(
                f"trim {trim}, {name}: {cells:.1%} of the cells, {taken / times[0]:.2f} of plain's "
                f"time, {result['wer']:.1%} errors"
            )


def dtw():
    """The same 39 features and cells as dtaidistance's C code, on one thread."""
    from dtaidistance import dtw_ndim

    torch.set_num_threads(1)
    train, test = (
        as_features(corpus("fsdd", "train")[::15]),
        as_features(corpus("fsdd", "test")[::5]),
    )
    templates, spoken = ([own.astype(float) for (own, _), _ in rows] for rows in (train, test))
    block = (0, len(spoken)), (len(spoken), len(spoken) + len(templates))
    options = {"block": block, "compact": True, "parallel": False}
    peer = partial(dtw_ndim.distance_matrix_fast, spoken + templates, 39, **options)
    cells = sum(map(len, spoken)) * sum(map(len, templates))
    for metric in "euclidean", "cityblock":
        model = hybrid.train(train, emission="dtw", settings={"dtw.metric": metric})
        model.recognize_batch(spoken, 0)  # builds the graph and loads the kernels
        ours, theirs = fastest(partial(model.recognize_batch, spoken, 0), peer)
        print(
            f"{metric}: ours {1e9 * ours / cells:.1f} ns a cell, "
            f"dtaidistance {1e9 * theirs / cells:.1f}"
        )


def passes():
    """A training with one EM pass and one epoch, on fsdd and on ten copies."""
    changes = {"training": {"iterations": 1, "epochs": 1, "rounds": 1}, "gmm.mixtures": 1}
    hybrid.train(corpus("fsdd", "test"), settings=changes)  # loads the kernels
    for copies in 1, 10:
        started = time.perf_counter()
        hybrid.train(corpus("fsdd", "train") * copies, settings=changes)
        print(
            f"{copies} copies: {time.perf_counter() - started:.1f} s, "
            f"peak {peak_gigabytes():.2f} GB"
        )


if __name__ == "__main__":
    run_each(gmm_training, recognition, word_loop, long_alignment, timing, dtw, passes)
