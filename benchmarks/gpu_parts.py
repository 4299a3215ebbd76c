"""The parts that gpu.py runs, each as: python benchmarks/gpu_parts.py NAME DEVICE [ARGUMENT]"""

import contextlib
import importlib.util
import itertools
import logging
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torchaudio
from timing import fastest

import hybrid
from hybrid import forward, forward_backward, viterbi
from hybrid.data import synthetic
from hybrid.graph.compiler import Compiler
from hybrid.language import cmudict
from hybrid.language.grammar import transcript, word_loop
from hybrid.language.lexicon import Lexicon
from hybrid.recognition.recognizer import Recognizer
from hybrid.settings import Settings
from hybrid.training import presets
from hybrid.training.loop import Files, execute
from hybrid.training.new_run import Extras, new_run
from hybrid.training.stages import backprop
from hybrid.training.stages.backprop_plan import sized_to_device
from hybrid.training.stages.optimizer import ROTATE_EVERY, Optimizer

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import oracle
import stand_in

BATCH, FRAMES = 32, 300
LARGE_HOURS = 5.0  # the corpus whose default designs are timed
TIMED_SECONDS = 60


def graphs():
    """By name, with the number of columns that they read."""
    model, dictionary = Recognizer.load("an4", "cpu")._model, Lexicon(cmudict.entries())
    usable = Compiler(model.units, dictionary).pronunciations
    words = [word for word in sorted(dictionary.entries)[::20] if usable(word)][:2000]
    assert len(words) == 2000
    compiler = Compiler(model.units, Lexicon({word: usable(word) for word in words}))
    grammars = {
        "A loop of 100 words": word_loop(words[::20]),
        "A loop of 2,000 words": word_loop(words),
        "An alignment of 30 words": transcript(words[::67]),
    }
    found = {
        name: compiler.compile(one).weighted(model.log_transitions)
        for name, one in grammars.items()
    }
    english = Recognizer.load("english", "cpu")._model
    found["An LF-MMI denominator"] = english.successors.graph(english.log_transitions)
    return found, max(model.emission.count, english.emission.count)


def made_up_corpus(hours):
    """Single digits; or sentences of invented words, whose contexts fill many tied states."""
    rng = np.random.default_rng(0)
    phones = sorted(set(" ".join(synthetic.DIGITS.values()).split()))
    names = map("".join, itertools.product("abcdefgh", repeat=3))
    said = {name: " ".join(rng.choice(phones, 4)) for name in names} if hours else synthetic.DIGITS
    rows = []
    for voice in range(80):
        words = rng.choice(list(said), 24 if hours else 1)
        speech = synthetic.speak([said[word] for word in words], voice)
        rows.append(((speech.samples, synthetic.RATE), " ".join(words)))
    lexicon = Lexicon({word: [tuple(own.split())] for word, own in said.items()})
    return hybrid.read_corpus(rows), Extras(lexicon if hours else None)


def ready_to_train(device, emission, hours):
    """A run with the default design for that much speech, as its network's updates begin."""
    size = "large" if hours else "small"
    changes = presets.load(f"{size}-{emission}", *["low-rate"] * bool(hours)).at(hours)
    changes |= {"emission": emission, "training.iterations": 1, "training.held_out": 0}
    changes |= {"units.frames_per_tied_state": 10}
    settings = Settings().updated(changes)
    changes |= sized_to_device(settings, round(360_000 * hours), device)
    changes |= {"training.rounds": 1, "training.epochs": 100_000}
    utterances, extras = made_up_corpus(hours)
    run, steps = new_run(utterances, changes, device, extras)
    first = [getattr(step.act, "func", None) for step in steps].index(backprop._train)
    execute(run, steps[:first], Files())
    return run, partial(backprop._train, run, steps[first].act.keywords["plan"])


def count_launches(title, emission, hours):
    """Over eight updates between two rotations, whose shapes have all been met."""
    counted, step = [], Optimizer.step

    def counting(optimizer, steps, rate):
        step(optimizer, steps, rate)
        launches = stand_in.launches
        counted.append([launches.total(), launches["replay"], stand_in.waits.total()])

    first = ROTATE_EVERY + 1
    with (
        stand_in.stand_in() as device,
        stand_in.with_cuda_graphs(),
        mock.patch.object(Optimizer, "step", counting),
        mock.patch.object(backprop, "SLICE_UPDATES", 2),
        mock.patch.object(Compiler, "compile", autospec=True, side_effect=Compiler.compile) as made,
        torch.no_grad(),
    ):
        _, train = ready_to_train(device, emission, hours)
        made.reset_mock()
        train(range(first, first + 1))
    counts = np.array(counted)
    launches, replays, _ = (counts[8:] - counts[:-8]).min(0) / 8
    waits = counts[-1, 2] - counts[0, 2]
    print(f"| {title} | {replays:.1f} | {launches - replays:.0f} | {waits} | {made.call_count} |")


def counts(device):
    warnings.simplefilter("ignore")
    print("| An update of | Replays | Other launches | Waits | Graphs compiled |")
    print("| --- | --- | --- | --- | --- |")
    for size, hours in ("small", 0), ("large", LARGE_HOURS):
        for emission in "mlp", "tdnn":
            count_launches(f"The {size} {emission.upper()}", emission, hours)


@contextlib.contextmanager
def watching_the_card(device):
    """Yields a list that afterwards holds its utilisation in percent, twice a second."""
    samples = []
    if device.type != "cuda":
        yield samples
        return
    query = "nvidia-smi --query-gpu=utilization.gpu --format=csv,noheader,nounits --id=0 -lms 500"
    with subprocess.Popen(query.split(), stdout=subprocess.PIPE, text=True) as watcher:
        try:
            yield samples
        finally:
            watcher.terminate()
        samples += map(float, watcher.stdout.read().split())


@torch.no_grad()
def training(device, emission, timed_seconds=TIMED_SECONDS):
    """All that training does between the ends of rounds is timed, capturing included."""
    run, train = ready_to_train(device, emission, LARGE_HOURS)

    def train_on(updates):
        done = int(run.optimizer.get("done", ROTATE_EVERY - 1))
        train(range(done, done + updates))
        return int(run.optimizer["done"]) - done

    with mock.patch.object(backprop, "CAPTURED_SLICES", 1):
        train_on(2)  # compiles
    updates = 0
    with watching_the_card(device) as busy:
        started = time.perf_counter()
        while (seconds := time.perf_counter() - started) < float(timed_seconds):
            updates += train_on(ROTATE_EVERY)
    batch, network = run.settings.training.batch_frames, run.model.emission
    print(f"{network.parameter_count():,} parameters, {network.count} states, batches of {batch:,}")
    print(f"{run.mmi.denominator.num_arcs:,} arcs in the denominator")
    print(f"{updates * batch / seconds:,.0f} frames a second")
    if busy:
        print(f"the card was {np.mean(busy):.0f}% busy")


def digits(device, folder):
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(folder or scratch)
        for name, voices in () if folder else (("train", range(16)), ("test", range(16, 31))):
            synthetic.write_corpus(data / f"{name}.csv", list(synthetic.DIGITS), voices, 2, True)
        for emission in "gmm", "mlp":
            started = time.perf_counter()
            model = hybrid.train(data / "train.csv", emission=emission, device=device)
            seconds = time.perf_counter() - started
            result = hybrid.evaluate(model, data / "test.csv")
            print(f"{emission}: {result.errors} errors in {result.words}, {seconds:.0f} s to train")


def k2_total(scores, labels):
    import k2

    fsa = k2.ctc_graph([labels] * len(scores), device=scores.device)
    segments = torch.tensor([[row, 0, FRAMES] for row in range(len(scores))], dtype=torch.int32)
    return lambda: k2.intersect_dense(fsa, k2.DenseFsaVec(scores, segments), 1e4).get_tot_scores(
        False, True
    )


def ctc_peers(function, scores, labels):
    """Others' ways to do the same search, with the same input."""
    targets = torch.tensor([labels] * len(scores), device=scores.device)
    if function is viterbi:
        align = partial(torchaudio.functional.forced_align, targets=targets[:1].int())
        return {"torchaudio": lambda: [align(one[None]) for one in scores]}

    def ctc_loss():
        leaf = scores.transpose(0, 1).detach().requires_grad_(function is forward_backward)
        lengths = [FRAMES] * len(scores), [len(labels)] * len(scores)
        loss = torch.nn.functional.ctc_loss(leaf, targets, *lengths, reduction="sum")
        return loss.backward() if leaf.requires_grad else loss

    has_k2 = function is forward and importlib.util.find_spec("k2")
    return {"ctc_loss": ctc_loss} | ({"k2": k2_total(scores, labels)} if has_k2 else {})


def search(device):
    named, columns = graphs()
    labels = torch.randint(1, columns, (75,)).tolist()
    scores = torch.randn(BATCH, FRAMES, columns).log_softmax(2)
    on_card = scores.to(device)
    print(f"{BATCH} × {FRAMES} frames\n")
    print("| Work | Ours, ms | Others' time over ours |\n| --- | --- | --- |")
    for name, graph in ({"CTC": oracle.ctc_graph(labels)} | named).items():
        for function in viterbi, forward, forward_backward:
            others = ctc_peers(function, on_card, labels) if name == "CTC" else {}
            others["our CPU"] = partial(function, scores, graph)
            jobs = [partial(function, on_card, graph), *others.values()]
            for job in jobs:
                job()  # compiles
            own, *times = fastest(*jobs, seconds=0.3)
            ratios = (f"{who} {its / own:.1f}" for who, its in zip(others, times, strict=True))
            print(f"| {name}, {function.__name__} | {1e3 * own:.2f} | {', '.join(ratios)} |")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {one.__name__: one for one in (counts, digits, search, training)}
    parts[sys.argv[1]](torch.device(sys.argv[2]), *sys.argv[3:])
