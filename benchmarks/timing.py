"""The clock that all benchmarks share."""

import math
import time

import torch


def fastest(*jobs, seconds=1.5, rounds=6):
    """The least time of each job. They take turns, so that a slow spell hits them alike."""
    best = [math.inf] * len(jobs)
    for _ in range(rounds):
        for place, job in enumerate(jobs):
            if best[place] < math.inf and best[place] > seconds:
                continue
            deadline = time.perf_counter() + seconds / rounds
            while (start := time.perf_counter()) < deadline:
                job()
                if torch.cuda.is_available():
                    torch.cuda.synchronize()
                best[place] = min(best[place], time.perf_counter() - start)
    return best


def on_threads(count, job):
    def run():
        if torch.get_num_threads() != count:
            torch.set_num_threads(count)
        return job()

    return run
