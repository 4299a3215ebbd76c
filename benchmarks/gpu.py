"""What the GPU path costs: python benchmarks/gpu.py

Launches, waits and visited arcs are counted anywhere. With a card, search and training are timed
too, beside our CPU path and beside k2 and torchaudio where they are installed.
"""

import importlib.util
import logging
import sys
import warnings
from functools import partial
from pathlib import Path

import torch
import torchaudio
from timing import fastest

from hybrid import forward, forward_backward, viterbi
from hybrid.data import synthetic
from hybrid.data.corpora.detection import read_corpus
from hybrid.graph.compiler import Compiler
from hybrid.language.grammar import transcript, word_loop
from hybrid.language.lexicon import Lexicon, cmudict
from hybrid.recognition.recognizer import Recognizer
from hybrid.search.gpu.layout import lay_out
from hybrid.search.problem import pose
from hybrid.training.loop import Files, execute
from hybrid.training.new_run import Extras, new_run
from hybrid.training.stages import backprop
from hybrid.training.stages.optimizer import ROTATE_EVERY, Optimizer

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import oracle
import stand_in

BATCH, FRAMES = 32, 300


def graphs():
    """By name, with the number of columns that they read."""
    model, dictionary = Recognizer.load("an4", "cpu")._model, cmudict()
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


def count_arcs(named, columns):
    print("| Graph | States | Arcs | Visited / existing |\n| --- | --- | --- | --- |")
    for name, graph in named.items():
        visited = len(lay_out(pose(torch.zeros(1, 1, columns), graph, None).packed).sources)
        sizes = f"{graph.num_states:,} | {graph.num_arcs:,}"
        print(f"| {name} | {sizes} | {visited / graph.num_arcs:.2f} |")


def slice_of_training(device):
    """A call that makes one slice of updates of the default network, after the first."""
    rows = [
        ((synthetic.speak([phones], voice).samples, synthetic.RATE), word)
        for word, phones in synthetic.DIGITS.items()
        for voice in range(8)
    ]
    changes = {"training": {"iterations": 1, "rounds": 1, "epochs": 70, "held_out": 0}}
    run, steps = new_run(read_corpus(rows), changes, device, Extras())
    slices = [n for n, step in enumerate(steps) if getattr(step.act, "func", 0) is backprop._train]
    execute(run, steps[: slices[1]], Files())
    return partial(execute, run, [steps[slices[1]]], Files())


def count_launches():
    """Over the updates between two logs."""
    counts, step = {}, Optimizer.step

    def counting(optimizer, steps, rate):
        step(optimizer, steps, rate)
        counts[steps] = stand_in.launches.total(), stand_in.waits.total()

    Optimizer.step = counting
    with stand_in.stand_in() as device, warnings.catch_warnings(action="ignore"):
        slice_of_training(device)()
    Optimizer.step = step
    first, last = 3 * ROTATE_EVERY + 1, 4 * ROTATE_EVERY - 1
    launches, waits = (
        after - before for before, after in zip(counts[first], counts[last], strict=True)
    )
    print(
        f"\nA training step: {launches / (last - first):.1f} launches; "
        f"{waits} waits in {last - first} steps"
    )


def k2_total(scores, labels):
    import k2

    fsa = k2.ctc_graph([labels] * len(scores), device=scores.device)
    segments = torch.tensor([[row, 0, FRAMES] for row in range(len(scores))], dtype=torch.int32)
    return lambda: k2.intersect_dense(fsa, k2.DenseFsaVec(scores, segments), 1e4).get_tot_scores(
        False, True
    )


def time_on_card(named, columns):
    labels = torch.randint(1, columns, (75,)).tolist()
    scores, ctc = torch.randn(BATCH, FRAMES, columns).log_softmax(2), oracle.ctc_graph(labels)
    on_card, rows = scores.cuda(), []
    for name, graph in (named | {"CTC": ctc}).items():
        for search in viterbi, forward, forward_backward:
            jobs = {"our CPU": partial(search, scores, graph)}
            if graph is ctc and search is viterbi:
                targets = torch.tensor([labels], dtype=torch.int32, device="cuda")
                align = partial(torchaudio.functional.forced_align, targets=targets)
                jobs["torchaudio"] = lambda align=align: [align(one[None]) for one in on_card]
            if graph is ctc and search is forward and importlib.util.find_spec("k2"):
                jobs["k2"] = k2_total(on_card, labels)
            rows.append((f"{name}, {search.__name__}", partial(search, on_card, graph), jobs))
    card, cpu = (slice_of_training(torch.device(name)) for name in ("cuda", "cpu"))
    rows.append((f"{backprop.SLICE_UPDATES} training steps", card, {"our CPU": cpu}))
    print(
        f"\n{torch.cuda.get_device_name()}, torch {torch.__version__}, {BATCH} × {FRAMES} frames\n"
    )
    print("| Work | Ours, ms | Others' time over ours |\n| --- | --- | --- |")
    for name, ours, others in rows:
        for job in ours, *others.values():
            job()  # compiles
        own, *times = fastest(ours, *others.values())
        ratios = ", ".join(
            f"{who} {time / own:.1f}" for who, time in zip(others, times, strict=True)
        )
        print(f"| {name} | {1e3 * own:.1f} | {ratios} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    named, columns = graphs()
    count_arcs(named, columns)
    count_launches()
    if torch.cuda.is_available():
        time_on_card(named, columns)
    else:
        print("There is no card, so nothing is timed.")
