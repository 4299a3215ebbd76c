"""Time the public search functions beside their peers: python benchmarks/search.py"""

import argparse
import subprocess
import sys
from functools import partial

import numpy as np
import search_peers as peers
import torch
from timing import fastest, on_threads

from hybrid import Graph, forward_backward, viterbi

WORKLOADS = {
    "words": (2000, 50, 8),
    "sentences": (32, 500, 150),
    "dense 64": (16, 500, 64),
    "dense 256": (4, 500, 256),
}
PEERS = {
    viterbi: [peers.hmmlearn_viterbi, peers.pomegranate_viterbi, peers.kaldi_viterbi],
    forward_backward: [peers.hmmlearn_scaling, peers.hmmlearn_log, peers.pomegranate_posteriors],
}


def model(states, dense):
    """Log transitions, start and final weights."""
    rng = np.random.default_rng(0)
    with np.errstate(divide="ignore"):
        if dense:
            rows = np.log(rng.dirichlet(np.ones(states), states + 1))
            return rows[1:], rows[0], np.zeros(states)
        eye = np.eye(states)
        return np.log((eye + np.eye(states, k=1)) / 2), np.log(eye[0]), np.log(eye[-1])


def chain(states, emission_ids=None):
    index = torch.arange(states)
    start = torch.where(index == 0, 0.0, -torch.inf)
    arcs = (
        torch.cat([index, index[:-1]]),
        torch.cat([index, index[1:]]),
        torch.full([2 * states - 1], -0.7),
    )
    return Graph(*arcs, start, start.flip(0), emission_ids)


def race(name, function, scores, graph, rivals, device):
    ours = partial(function, scores.to(device), graph)
    answer = ours()[0].cpu()
    torch.set_num_threads(1)
    for rival, call in rivals.items():
        np.testing.assert_allclose(
            [float(one) for one in call()], answer, rtol=2e-5, atol=2e-3, err_msg=rival
        )
    one, two, *theirs = fastest(
        on_threads(1, ours), on_threads(2, ours), *(on_threads(1, call) for call in rivals.values())
    )
    times = ", ".join(
        f"{rival} {1e3 * time:.1f}" for rival, time in zip(rivals, theirs, strict=True)
    )
    ratios = f"{min(theirs) / one:.1f} | {one / two:.2f}"
    print(f"| {name} | {function.__name__} | {1e3 * one:.2f} | {times} | {ratios} |", flush=True)


def beside_peers(device):
    print("| Workload | Search | Ours, ms | Peers, ms | Fastest peer / ours | 1 thread / 2 |")
    print("| --- " * 6 + "|")
    for name, shape in WORKLOADS.items():
        scores, weights = torch.randn(shape), model(shape[2], "dense" in name)
        for function, builders in PEERS.items():
            rivals = {
                build.__name__.replace("_", " "): build(scores, *weights) for build in builders
            }
            race(name, function, scores, Graph.from_matrix(*weights), rivals, device)
    labels = torch.randint(1, 40, (75,)).tolist()
    ids = np.array([0] + [column for label in labels for column in (label, 0)])
    allowed = np.eye(151) + np.eye(151, k=1) + np.eye(151, k=2) * (ids[:, None] != ids)
    start = np.where(np.arange(151) < 2, 0.0, -np.inf)
    graph = Graph.from_matrix(np.where(allowed, 0.0, -np.inf), start, start[::-1], ids)
    scores = torch.randn(32, 500, 40).log_softmax(2)
    race(
        "CTC 151",
        viterbi,
        scores,
        graph,
        {"forced_align": peers.torchaudio_align(scores, labels)},
        device,
    )


def growth(device):
    torch.set_num_threads(1)
    for function in PEERS:
        shapes = [
            (32, 500, 150),
            (320, 500, 150),
            (32, 5000, 150),
            (32, 2000, 150),
            (32, 2000, 1500),
        ]
        jobs = [
            partial(
                function,
                _speech_like(*shape).to(device),
                chain(shape[2], torch.arange(shape[2]) % 50),
            )
            for shape in shapes
        ]
        base, batch, frames, narrow, wide = fastest(*jobs)
        print(
            f"{function.__name__}: time for ten times the batch {batch / base:.1f}, "
            f"the frames {frames / base:.1f}, the states {wide / narrow:.1f}"
        )


def _speech_like(batch, frames, states):
    """Noise over 50 columns, with the states of a steady walk through the chain raised."""
    scores = torch.randn(batch, frames, 50)
    scores[:, torch.arange(frames), torch.arange(frames) * states // frames % 50] += 3
    return scores


FRESH_PROCESS = """
import resource, time, torch
start = time.perf_counter()
from hybrid import Graph
from hybrid import viterbi
imported = time.perf_counter()
viterbi(torch.zeros(1, 4, 2), Graph.from_matrix(torch.zeros(2, 2), torch.zeros(2)))
print(f"first search {time.perf_counter() - imported:.2f} s; imports {imported - start:.2f} s")
index = torch.arange(20_000)
first = torch.where(index == 0, 0.0, -torch.inf)
arcs = torch.cat([index, index[:-1]]), torch.cat([index, index[1:]]), torch.zeros(39_999)
graph, scores = Graph(*arcs, first, first.flip(0), index % 100), torch.randn(1, 100_000, 100)
now = int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
start = time.perf_counter()
assert viterbi(scores, graph).states[0, -1] == 19_999
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line) * 1024
print(f"100,000 x 20,000: {time.perf_counter() - start:.1f} s, adds {(peak - now) / 1e6:.0f} MB")
"""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--device", default="cpu", help="where our scores live; the peers use the CPU"
    )
    device = parser.parse_args().device
    torch.manual_seed(0)
    beside_peers(device)
    growth(device)
    sys.stdout.flush()
    subprocess.run([sys.executable, "-c", FRESH_PROCESS], check=True)
