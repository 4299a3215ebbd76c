"""Test and time everything on a card, in under ten minutes: python benchmarks/gpu.py

Each part is a process with a time limit, and one that fails does not stop the others. The results
go to a Markdown file as they come. It needs no corpus and no model hub. Without a card, only the
parts that count run; `--device cpu` rehearses the others.
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch

ROOT = Path(__file__).parents[1]


class Part(NamedTuple):
    title: str
    arguments: list[str]  # of Python
    seconds: int
    threads: int = 2


def part(title, name, device, seconds, *arguments):
    script = str(ROOT / "benchmarks" / "gpu_parts.py")
    return Part(title, [script, name, device, *map(str, arguments)], seconds)


def stages(device, digits):
    """The parts of one stage run side by side. A part that is timed has the card to itself."""
    counting = [part("Launches and waits", "counts", "cpu", 220)]
    if device is None:
        return [counting]
    tests = ["-m", "pytest", "-m", "gpu", "-q", "--tb=short", "--numprocesses", "4"]
    both = {"the card": device, "two cores": "cpu"}
    return [
        [
            Part("Tests", tests, 220, threads=1),
            *counting,
            *(part(f"Digits on {name}", "digits", on, 220, digits) for name, on in both.items()),
        ],
        [part("Search", "search", device, 90)],
        *(
            [
                part(f"Large {kind} on {name}", "training", on, 130, kind)
                for name, on in both.items()
            ]
            for kind in ("mlp", "tdnn")
        ),
    ]


def outcome(one):
    """What the part printed, and how it ended."""
    own = {"OMP_NUM_THREADS": str(one.threads), "PYTHONUNBUFFERED": "1"}
    started = time.perf_counter()
    try:
        done = subprocess.run(
            [sys.executable, *one.arguments],
            cwd=ROOT,
            env=os.environ | own,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=one.seconds,
        )
        printed, ending = done.stdout, "FAILED" if done.returncode else "done"
    except subprocess.TimeoutExpired as late:
        printed, ending = late.stdout or b"", "FAILED: out of time"
    heading = f"## {one.title}: {ending}, {time.perf_counter() - started:.0f} s"
    return ending == "done", f"{heading}\n\n{printed.decode(errors='replace')}\n"


def main():
    has_card = torch.cuda.is_available()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/gpu.md"))
    parser.add_argument("--device", default="cuda" if has_card else None)
    parser.add_argument(
        "--digits", default="", help="a folder with train.csv and test.csv; else synthetic speech"
    )
    arguments = parser.parse_args()
    digits = arguments.digits and Path(arguments.digits).absolute()
    card = torch.cuda.get_device_name() if has_card else "No card"
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    passed = True
    with arguments.out.open("w", encoding="utf-8") as file:
        print(f"# {card}, torch {torch.__version__}, {os.cpu_count()} cores\n", file=file)
        for stage in stages(arguments.device, digits):
            with ThreadPoolExecutor(len(stage)) as pool:
                for succeeded, text in pool.map(outcome, stage):
                    passed &= succeeded
                    for stream in file, sys.stdout:
                        print(text, file=stream, flush=True)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
