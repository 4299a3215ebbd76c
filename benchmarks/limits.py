"""Input past each stated limit, and ten times the usual size: python benchmarks/limits.py [NAME]

A refusal must come within 20 s of processor time and 2 GB, so the commands run under such caps.
"""

import itertools
import os
import random
import resource
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from timing import run_each

import hybrid

CAP_SECONDS, CAP_BYTES = 20, 2 * 2**30
DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
RATE = 8000


def command(folder, *arguments, capped=False):
    """Its status, processor seconds, peak gigabytes and last words."""

    def cap():
        resource.setrlimit(resource.RLIMIT_CPU, (CAP_SECONDS, CAP_SECONDS))
        resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))

    with tempfile.TemporaryFile() as printed:
        process = subprocess.Popen(
            [sys.executable, "-m", "hybrid", *map(str, arguments)],
            cwd=folder,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
            stderr=printed,
            preexec_fn=cap if capped else None,
        )
        _, status, usage = os.wait4(process.pid, 0)
        printed.seek(0)
        said = printed.read().decode().strip().rpartition("\n")[2]
    seconds = usage.ru_utime + usage.ru_stime
    return os.waitstatus_to_exitcode(status), seconds, usage.ru_maxrss / 1e6, said


def phrases(count, length):
    draw = random.Random(0)
    listed = (" ".join(draw.choices(DIGITS, k=length)) for _ in range(count))
    return f"#JSGF V1.0; grammar g; public <s> = {' | '.join(listed)};"


def write_clip(folder):
    digits = hybrid.read_corpus(hybrid.find_corpus("fsdd") / "test.csv")
    speech, _ = soundfile.read(next(one.path for one in digits if one.text == "seven"))
    soundfile.write(folder / "clip.wav", speech, RATE)
    return speech


def past_the_limits():
    with tempfile.TemporaryDirectory() as name:
        folder, size = Path(name), 13 * 3600 * 16000
        write_clip(folder)
        head = (folder / "clip.wav").read_bytes()[:40]
        for file, claimed in ("long.wav", size), ("unsized.wav", 0):
            (folder / file).write_bytes(head + struct.pack("<I", claimed))
            os.truncate(folder / file, 44 + size)
        quoted = " ".join(itertools.islice(itertools.cycle(DIGITS), 1000))
        texts = {
            "long.csv": "path,text\nlong.wav,seven\n",
            "phrases.gram": phrases(150_000, 6),
            "quoted.gram": f'<a>="{quoted}"; <b>={"<a> " * 300}; public <c>={"<b> " * 300};',
            "nested.gram": f"public <a> = {'(' * 101}one{')' * 101};",
            "order.arpa": "\\data\\\n" + "".join(f"ngram {n}=1\n" for n in range(1, 18)),
            "words.arpa": "\\data\\\nngram 1=5000001\n",
            "ngrams.arpa": "\\data\\\nngram 1=9\nngram 2=500000001\n",
        }
        for file, text in texts.items():
            (folder / file).write_text(text)
        (folder / "header").write_bytes(struct.pack("<Q", 2**27) + b"{")
        grammars = [file for file in texts if file != "long.csv"]
        for arguments in [
            "recognize digits long.wav",
            "recognize digits unsized.wav",
            "align digits long.csv --out aligned",
            "train long.csv --out model",
            *(f"recognize digits clip.wav --grammar {file}" for file in grammars),
            "recognize english clip.wav --grammar phrases.gram",
            "recognize header clip.wav",
            "lm long.csv --out lm.arpa --order 17",
            "rescorer long.csv --out rescorer --width 8193",
        ]:
            status, seconds, peak, said = command(folder, *arguments.split(), capped=True)
            print(f"| {arguments} | {status} | {seconds:.1f} s | {peak:.1f} GB | {said[:90]} |")


def ten_times():
    def audio(folder, scale):
        soundfile.write(folder / "a.wav", np.tile(write_clip(folder), 400 * scale), RATE)
        return "recognize digits a.wav --grammar loop"

    def transcript(folder, scale):
        audio(folder, scale)
        (folder / "a.txt").write_text("seven " * 400 * scale)
        return f"align digits a.wav --out aligned{scale}"

    def segments(folder, scale):
        audio(folder, scale)
        subprocess.run(["ffmpeg", "-v", "error", "-y", "-i", "a.wav", "a.m4a"], cwd=folder)
        rows = (f"a.m4a,seven,{start},{start + 1}\n" for start in range(0, 200 * scale, 2))
        (folder / "a.csv").write_text("path,text,start,end\n" + "".join(rows))
        return "evaluate digits a.csv"

    def grammar(folder, scale):
        (folder / "a.gram").write_text(phrases(1000 * scale, 4))
        return "recognize digits clip.wav --grammar a.gram"

    def text(folder, scale):
        words = np.random.default_rng(0).zipf(1.2, (20_000 * scale, 10)) % 26**3
        spelt = np.array(list(map("".join, itertools.product(map(chr, range(97, 123)), repeat=3))))
        (folder / "text").write_text("\n\n".join(map(" ".join, spelt[words])))
        return f"lm text --out {scale}.arpa"

    def arpa(folder, scale):
        return f"recognize an4 clip.wav --grammar {scale}.arpa --set lexicon.guess=false"

    with tempfile.TemporaryDirectory() as name:
        for kind in audio, transcript, segments, grammar, text, arpa:
            costs = [command(name, *kind(Path(name), scale).split()) for scale in (1, 1, 10)]
            (_, usual, _, _), (status, large, peak, _) = costs[1:]  # the first warms the caches
            print(
                f"| {kind.__name__} | {status} | {usual:.1f} s | {large / usual:.1f} times | "
                f"{peak:.1f} GB |"
            )


if __name__ == "__main__":
    run_each(past_the_limits, ten_times)
