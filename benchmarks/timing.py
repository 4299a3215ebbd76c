"""The clock and the command line that the benchmarks share."""

import argparse
import logging
import math
import os
import resource
import subprocess
import sys
import time
from typing import NamedTuple

import torch


def fastest(*jobs, seconds=1.5, rounds=30):
    """The least time of each job. They take turns, so that a slow spell hits them alike."""
    best, spent = [math.inf] * len(jobs), [0.0] * len(jobs)
    for _ in range(rounds):
        for place, job in enumerate(jobs):
            began = time.perf_counter()
            while spent[place] < 2 * seconds and time.perf_counter() < began + seconds / rounds:
                start = time.perf_counter()
                job()
                if torch.cuda.is_available():
                    torch.cuda.synchronize()
                best[place] = min(best[place], time.perf_counter() - start)
            spent[place] += time.perf_counter() - began
    return best


def on_threads(count, job):
    def run():
        if torch.get_num_threads() != count:
            torch.set_num_threads(count)
        return job()

    return run


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    printed: str


# Linux counts a parent's memory into its child's peak, so a small process stands between them.
MEASURED = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "hybrid", *sys.argv[1:]], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6)
"""


def run_hybrid(*arguments, threads=2):
    """The command, as a user runs it."""
    started, own = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": str(threads)}
    command = [sys.executable, "-c", MEASURED, *map(str, arguments)]
    done = subprocess.run(command, env=own, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    *printed, peak = done.stdout.splitlines()
    return Cost(time.perf_counter() - started, float(peak), "\n".join(printed))


def run_each(*benchmarks):
    """Those that the command line names, each in a process whose peak memory is its own."""
    named = {one.__name__: one for one in benchmarks}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(named)}")
    names = parser.parse_args().names or list(named)
    if unknown := set(names) - set(named):
        parser.error(f"there is no benchmark {min(unknown)}; use {', '.join(named)}")
    logging.disable(logging.WARNING)
    if len(names) > 1:
        for name in names:
            subprocess.run([sys.executable, sys.argv[0], name], check=True)
        return
    print(f"{names[0]}:", flush=True)
    with torch.no_grad():
        named[names[0]]()
