"""Both English models on interviews, beside Whisper: python benchmarks/conversation.py [NAME...]

The first two interviews are for tuning, so only the other three count. Each system is a process on
one thread, whose start-up counts. Both sides of a comparison pass Whisper's English normaliser.
"""

import json
import os
import re
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from huggingface_hub import hf_hub_download
from rapidfuzz.distance import Levenshtein
from timing import run_each, run_hybrid
from transformers.models.whisper.english_normalizer import EnglishTextNormalizer

import hybrid

MODELS = os.environ.get("HYBRID_MODEL", "english english-large").split()
PEERS = "openai/whisper-tiny.en", "openai/whisper-base"
TUNING_INTERVIEWS = 2
BOOKS_EVERY = 8  # of dev-clean-2's sentences, for the peers, which pad each to 30 s
PASSAGE_WORDS = 200
RECIPE = Path(__file__).parents[1] / "recipes" / "english"
PEER = """
import sys
from faster_whisper import WhisperModel
model = WhisperModel(sys.argv[1], device="cpu", compute_type="int8", cpu_threads=1)
for path in sys.argv[2:]:
    print(" ".join(one.text for one in model.transcribe(path, "en", beam_size=1)[0]))
"""


def normaliser():
    spellings = Path(hf_hub_download(PEERS[0], "normalizer.json")).read_text(encoding="utf-8")
    normalised = EnglishTextNormalizer(json.loads(spellings))
    return lambda text: normalised(text).split()


def judged(heard, said):
    """The word error rate, and the share of the words heard that are right."""
    plain = normaliser()
    heard, said = (list(map(plain, texts)) for texts in (heard, said))
    edits = [edit for pair in zip(heard, said, strict=True) for edit in Levenshtein.editops(*pair)]
    wrong = sum(edit.tag != "insert" for edit in edits)
    return len(edits) / sum(map(len, said)), 1 - wrong / sum(map(len, heard))


def dev_clean():
    return hybrid.read_corpus(hybrid.find_corpus("LibriSpeech") / "dev-clean-2")


def run_ours(paths, said):
    for model in MODELS:
        run_hybrid("recognize", model, dev_clean()[0].path)  # fills the caches
        cost = run_hybrid("recognize", model, *paths, "--json", threads=1)
        results = list(map(json.loads, cost.printed.splitlines()))
        errors, right = judged([one["text"] for one in results], said)
        sure = np.mean([word["confidence"] for one in results for word in one["words"]])
        print(
            f"{model}: {errors:.1%} errors in {cost.seconds:.0f} s and {cost.gigabytes:.1f} GB; "
            f"{right:.1%} of its words are right, and its mean confidence is {sure:.1%}",
            flush=True,
        )


def run_peers(paths, said):
    from ctranslate2.converters import TransformersConverter

    for peer in PEERS:
        with tempfile.TemporaryDirectory() as folder:
            converter = TransformersConverter(peer, copy_files=["tokenizer.json"])
            converter.convert(folder, quantization="int8", force=True)
            started = time.perf_counter()
            command = [sys.executable, "-c", PEER, folder, *map(str, paths)]
            one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
            printed = subprocess.check_output(command, text=True, env=one_thread)
            seconds = time.perf_counter() - started
        errors, _ = judged(printed.splitlines(), said)
        print(f"{peer}: {errors:.1%} errors in {seconds:.0f} s", flush=True)


def interviews():
    paths = sorted(hybrid.find_corpus("conversation").glob("*.mp3"))[TUNING_INTERVIEWS:]
    texts = (path.with_suffix(".txt").read_text(encoding="utf-8") for path in paths)
    said = [re.sub(r"(?m)^\s*[DP]:", "", text) for text in texts]
    run_ours(paths, said)
    run_peers(paths, said)


def books():
    """A part of dev-clean-2, scored in the same way."""
    spoken = dev_clean()[::BOOKS_EVERY]
    for run in run_ours, run_peers:
        run([one.path for one in spoken], [one.text for one in spoken])


def written():
    """The lines that the recipe holds out, less their numbers, as passages of plain words."""
    sys.path.append(str(RECIPE))
    cut = runpy.run_path(str(RECIPE / "words.py"))["cut"]
    model, counts = hybrid.Recognizer.load("english"), np.zeros((3, 3), int)
    for path in sorted(hybrid.find_corpus("text").glob("*.txt")):
        lines = (line for line in cut(path)[1].splitlines() if not re.search(r"[\d\[]", line))
        pieces = re.findall(r"([^\W\d_]+(?:['’][^\W\d_]+)?)(\W*)", "\n".join(lines) + "\n")
        for first in range(0, len(pieces), PASSAGE_WORDS):
            passage = pieces[first : first + PASSAGE_WORDS]
            counts += _agreement(model, passage)
    for name, (both, ours, theirs) in zip(("ends", "commas", "capitals"), counts, strict=True):
        print(f"{name}: F1 {2 * both / (ours + theirs):.3f}, of {theirs:,}")


def _agreement(model, passage):
    """[3, 3] for ends, commas and capitals: how many both have, we have, and the text has."""
    spoken = [word.lower().replace("’", "'") for word, _ in passage]
    found = model.written(" ".join(spoken)).split()
    keys = [one.lower().rstrip(".,?") for one in found]
    ours = np.zeros((len(spoken), 3), bool)  # a word within a numeral has none
    for first, own, count in Levenshtein.opcodes(spoken, keys).as_matching_blocks():
        words = found[own : own + count]
        ours[first : first + count] = np.reshape(
            [(one[-1] in ".?", one[-1] == ",", one[0].isupper()) for one in words], (-1, 3)
        )
    theirs = np.array(
        [(bool(re.search("[.?!]", gap)), "," in gap, word[0].isupper()) for word, gap in passage]
    )
    inner = slice(1, -1)  # a passage begins and ends anywhere
    return np.stack([(ours & theirs)[inner].sum(0), ours[inner].sum(0), theirs[inner].sum(0)], 1)


if __name__ == "__main__":
    run_each(interviews, books, written)
