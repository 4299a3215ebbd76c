"""What several tests share: synthetic speech, small files and quick settings."""

import contextlib
import html
import itertools
import os
import shutil
import struct
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from praatio.utilities import textgrid_io

from hybrid import HybridError, hub, viterbi
from hybrid.data import synthetic
from hybrid.graph.compiler import Compiler
from hybrid.graph.units import Units
from hybrid.language.lexicon import Lexicon

ROOT = Path(__file__).parents[1]
WORDS = ["one", "two", "six", "nine"]
SENTENCES = [
    "one two",
    "six six nine",
    "two nine one",
    "five four",
    "nine zero six",
    "four one two",
    "zero five",
]
QUICK = {
    "training.iterations": 6,
    "gmm.mixtures": 2,
    "training.epochs": 14,
    "training.rounds": 3,
    "training.batch_frames": 256,
    "network.hidden": [64],
    "discrete.codewords": 32,
}
SMALL_TDNN = {"tdnn": {"layers": 2, "width": 48, "bottleneck": 16}}
SMALL_LATTICE_FREE = {
    "network": {"stride": 3, "stream": 24, "filters": 4, "dropout": 0.1},
    "training.criterion": "lf-mmi",
}
QUICK_FLAGS = [part for key, value in QUICK.items() for part in ("--set", f"{key}={value}")]


def say(text, voice=20, take=0, pause=0.12):
    return synthetic.speak([synthetic.DIGITS[word] for word in text.split()], voice, take, pause)


def rows_of(texts, voices, takes=1, **options):
    return [
        ((say(text, voice, take, **options).samples, synthetic.RATE), text, f"voice{voice}")
        for text in texts
        for voice in voices
        for take in range(takes)
    ]


ARPA = r"""Any text may come first.
\data\
ngram 1=5
ngram 2=3
\1-grams:
-99 <s> -0.3
-0.9 </s>
-0.5 a -0.2
-0.6 b -0.4
-0.7 c
\2-grams:
-0.1 <s> a
-0.2 a b
-0.3 b </s>
\end\
"""


def sentence_scores(grammar):
    """The score of each sentence of up to four words, through the compiled graph."""
    units = Units(list("abc"), [2, 2, 2])
    graph = Compiler(units, Lexicon(fallback="letters")).compile(grammar).graph
    found = {}
    for size in range(1, 5):
        texts = list(itertools.product(range(3), repeat=size))
        columns = (2 * torch.tensor(texts)[..., None] + torch.arange(2)).flatten(1)
        scores = viterbi(
            torch.nn.functional.one_hot(columns, 6).double().log(), graph
        ).score.tolist()
        found |= {
            "".join("abc"[word] for word in text): score
            for text, score in zip(texts, scores, strict=True)
        }
    return found


FFMPEG = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
TAKES = [
    (f"{word}{voice}", word, say(word, voice).samples) for word in WORDS[:2] for voice in range(4)
]


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def kaldi_matrix(values, kind="FM"):
    """An archive's entry, as Kaldi's documentation of its binary forms gives it."""
    rows, columns = values.shape
    if kind == "FM":
        return (
            b"\0BFM " + struct.pack("<bibi", 4, rows, 4, columns) + values.astype("<f4").tobytes()
        )
    least, span = values.min(), np.ptp(values)
    header = b"\0B" + kind.encode() + b" " + struct.pack("<ffii", least, span, rows, columns)
    shares = (values - least) / span
    if kind != "CM":
        dtype, most = ("<u2", 65535) if kind == "CM2" else ("u1", 255)
        return header + (shares * most).round().astype(dtype).tobytes()
    quartiles = np.quantile(shares, [0, 0.25, 0.75, 1], axis=0).T
    codes = [np.interp(*pair, [0, 64, 192, 255]) for pair in zip(shares.T, quartiles, strict=True)]
    packed = (quartiles * 65535).round().astype("<u2"), np.round(codes).astype("u1")
    return header + b"".join(part.tobytes() for part in packed)


def htk_file(values, compressed):
    if not compressed:
        return (
            struct.pack(">iihH", len(values), 100000, 4 * values.shape[1], 9)
            + values.astype(">f4").tobytes()
        )
    high, low = values.max(0), values.min(0)
    scale, shift = 2 * 32767 / (high - low), (high + low) * 32767 / (high - low)
    header = struct.pack(
        ">iihH", len(values) + 4, 100000, 2 * values.shape[1], 9 | 0o2000 | 0o10000
    )
    return (
        header
        + np.stack([scale, shift]).astype(">f4").tobytes()
        + (values * scale - shift).round().astype(">i2").tobytes()
        + b"ck"
    )


PRELUDE = """
import os, sys, torch
from hybrid import Graph
from hybrid import HybridError, hub, viterbi
torch.manual_seed(0)
torch.set_num_threads(2)
scores, graph = torch.randn(8, 500, 30), Graph.from_matrix(torch.randn(30, 30), torch.zeros(30))
"""


def start(code, cwd=ROOT, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
    return subprocess.Popen(
        command, cwd=cwd, env=environment | variables, stdout=subprocess.PIPE, text=True
    )


def output(process):
    printed, _ = process.communicate(timeout=400)
    assert process.returncode == 0
    return printed.strip()


@contextlib.contextmanager
def browser_page(path):
    """The file in Chromium, offline. It must fetch nothing, and raise no error or dialog."""
    programs = map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])
    if not (browser := next(filter(None, programs), None)):
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser)
        page, events, requests = chromium.new_context(offline=True).new_page(), [], []
        for event in "console", "pageerror", "dialog":
            page.on(event, lambda happened: events.append(happened))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        yield page
        assert events == []
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]


def tiny_encoder(kind="wav2vec2", seed=0, **changes):
    """A transformers model of that type with three narrow layers and random weights."""
    import transformers

    sizes = {"hidden_size": 32, "num_hidden_layers": 3, "num_attention_heads": 2}
    sizes["intermediate_size"] = 32
    if kind == "whisper":
        sizes = {"d_model": 32, "encoder_layers": 3, "decoder_layers": 1, "vocab_size": 8}
        for part in "encoder", "decoder":
            sizes |= {f"{part}_attention_heads": 2, f"{part}_ffn_dim": 32}
        sizes |= dict.fromkeys(["pad_token_id", "bos_token_id", "eos_token_id"], 0)
        sizes |= {"init_std": 0.15}
    elif kind != "wav2vec2-bert":
        sizes |= {"conv_dim": [16] * 7, "num_conv_pos_embeddings": 8}
        sizes["num_conv_pos_embedding_groups"] = 2
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        config = transformers.AutoConfig.for_model(kind, **sizes | changes)
        return transformers.AutoModel.from_config(config).eval()


def need_hub(name):
    try:
        hub.snapshot(name)
    except HybridError as error:
        pytest.skip(f"needs the model hub: {error}")


def eaf(tiers, media="a.wav"):
    """An ELAN document. A tier is its name, its speaker, its parent's name, and its annotations.

    Those are (start, end, text) in seconds; or under a parent, one text for each of the parent's.
    """
    slots, body = [], ""
    for name, speaker, parent, annotations in tiers:
        kind = f'"note" PARENT_REF="{parent}"' if parent else '"said"'
        body += f'<TIER TIER_ID="{name}" PARTICIPANT="{speaker}" LINGUISTIC_TYPE_REF={kind}>'
        for place, one in enumerate(annotations):
            tag, links = "REF_ANNOTATION", f'ANNOTATION_REF="{parent}{place}"'
            if not parent:
                slots += one[:2]
                tag = "ALIGNABLE_ANNOTATION"
                links = f'TIME_SLOT_REF1="ts{len(slots) - 1}" TIME_SLOT_REF2="ts{len(slots)}"'
            value = f"<ANNOTATION_VALUE>{html.escape(one if parent else one[2])}</ANNOTATION_VALUE>"
            inner = f'<{tag} ANNOTATION_ID="{name}{place}" {links}>{value}</{tag}>'
            body += f"<ANNOTATION>{inner}</ANNOTATION>"
        body += "</TIER>\n"
    times = "".join(
        f'<TIME_SLOT TIME_SLOT_ID="ts{number}" TIME_VALUE="{round(1000 * time)}"/>'
        for number, time in enumerate(slots, 1)
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<ANNOTATION_DOCUMENT AUTHOR="" DATE="2024-01-01T00:00:00Z" FORMAT="3.0" VERSION="3.0"
xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:noNamespaceSchemaLocation="EAFv3.0.xsd">
<HEADER TIME_UNITS="milliseconds"><MEDIA_DESCRIPTOR MEDIA_URL="file:///C:/field/{media}"
MIME_TYPE="audio/x-wav" RELATIVE_MEDIA_URL="./{media}"/></HEADER><TIME_ORDER>{times}</TIME_ORDER>
{body}<LINGUISTIC_TYPE LINGUISTIC_TYPE_ID="said" TIME_ALIGNABLE="true"/>
<LINGUISTIC_TYPE LINGUISTIC_TYPE_ID="note" TIME_ALIGNABLE="false"/>
</ANNOTATION_DOCUMENT>"""


def textgrid(tiers, end):
    """Each tier's name with its intervals (start, end, text)."""
    listed = [
        {"class": "IntervalTier", "name": name, "xmin": 0, "xmax": end, "entries": entries}
        for name, entries in tiers.items()
    ]
    grid = {"xmin": 0, "xmax": end, "tiers": listed}
    return textgrid_io.getTextgridAsStr(grid, "long_textgrid", includeBlankSpaces=True)


LETTERS = {"a": "AA", "á": "AA", "i": "IY", "u": "UW", "n": "N", "s": "S", "t": "T", "r": "R"}


def made_up_sentences(count, seed=0):
    """Of a language with a few common words, many rare ones, and a tone mark."""
    rng = np.random.default_rng(seed)

    def word(syllables):
        return "".join(
            rng.choice(list("nstr")) + rng.choice(list("aáiu")) for _ in range(syllables)
        )

    return [
        f"{rng.choice(['na', 'tisu', 'ruta'])} {word(2)} {word(rng.integers(2, 4))}"
        for _ in range(count)
    ]


def say_letters(text, voice=20):
    return synthetic.speak([" ".join(map(LETTERS.get, word)) for word in text.split()], voice)


def write_elan_corpus(folder, sentences, voices=4):
    """A recording of each voice, with a tier "tx" of what it says and a translation."""
    folder.mkdir(parents=True, exist_ok=True)
    for voice in range(voices):
        own = sentences[voice::voices]
        clips = [say_letters(text, voice).samples for text in own]
        times = np.cumsum([0, *map(len, clips)]) / synthetic.RATE
        soundfile.write(folder / f"story{voice}.wav", np.concatenate(clips), synthetic.RATE)
        said = list(zip(times, times[1:], own, strict=False))
        tiers = [("tx", f"S{voice}", "", said), ("en", f"S{voice}", "tx", ["a gloss"] * len(own))]
        write(folder / f"story{voice}.eaf", eaf(tiers, f"story{voice}.wav"))
    return folder
