import contextlib
import random

import numpy as np
import pytest
from support import ARPA, htk_file, write

from hybrid import HybridError
from hybrid.data.audio import read_audio
from hybrid.data.corpora.detection import read_corpus
from hybrid.data.feature_files import read_entry
from hybrid.data.transcripts import read_transcript
from hybrid.files import read_text
from hybrid.graph.compiler import Compiler
from hybrid.graph.units import Units
from hybrid.language.arpa import read_arpa
from hybrid.language.jsgf import parse_jsgf
from hybrid.language.lexicon import Lexicon, read_lexicons
from hybrid.settings import Settings, read_changes


def compile_grammar(grammar):
    return Compiler(
        Units(list("abc"), [1] * 3), Lexicon({word: [("a",)] for word in grammar.words})
    ).compile(grammar)


PARSERS = {
    "a.csv": (b'path,text,start,end\na.wav,"x, y",0,1.5\nb.wav,z,,\n', read_corpus),
    "a.jsonl": (
        b'{"path": "a.wav", "text": "x", "offset": 1, "duration": 2}\n{"path": "b", "text": 7}',
        read_corpus,
    ),
    "a.mlf": (b'#!MLF!#\n"*/a.lab"\n0 10 x -1.0 y\n\\303\\251\n.\n', read_corpus),
    "a.transcription": (b"<s> x(2) </s> (a)\n", read_corpus),
    "segments": (b"a r 0 1.5\n", lambda path: read_corpus(path.parent)),
    "a.lab": (b"0 100000 x\n100000 200000 y\n", lambda path: read_transcript(path, None)),
    "a.dict": (b";;; c\nA(2) [a] 0.5 AH0 sp\nB B IY1 # c\n", lambda path: read_lexicons([path])),
    "a.jsgf": (
        b'#JSGF V1.0; grammar g; <x> = /2/ a | /1/ "b c"; public <s> = [<x>]+ (a {t})* <s> | b;',
        lambda path: compile_grammar(parse_jsgf(read_text(path), "g")),
    ),
    "a.arpa": (ARPA.encode(), read_arpa),
    "a.toml": (
        b"seed = 1\n[network]\nhidden = [8, 8]\n[units.state_counts]\na = 2\n",
        lambda path: Settings().updated(read_changes(path)),
    ),
    "a.htk": (htk_file(np.arange(12.0).reshape(4, 3), True), read_entry),
    "b.wav": (
        b"RIFF,\0\0\0WAVEfmt \x10\0\0\0\1\0\1\0@\x1f\0\0\x80>\0\0\2\0\x10\0data\x08\0\0\0abcdefgh",
        read_audio,
    ),
}


@pytest.mark.parametrize("name", PARSERS)
def test_mangled_files_are_read_or_refused_cleanly(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")  # ffmpeg is slow to start, and is not ours to test
    clean, parse = PARSERS[name]
    for other, text in {"a.wav": "", "a.fileids": "a", "text": "a x", "wav.scp": "r a.wav"}.items():
        write(tmp_path / other, text)
    (tmp_path / name).write_bytes(clean)
    assert parse(tmp_path / name)
    rng, accepted = random.Random(name), 0
    for _ in range(300):
        data = bytearray(clean)
        for _ in range(rng.randint(1, 3)):
            at, other = rng.randrange(len(data) + 1), rng.randrange(len(clean))
            data[at : at + rng.randint(0, 4)] = rng.choice(
                [b"", rng.randbytes(1), clean[other : other + 6], b"\n", b"nan", b"1e999"]
            )
        (tmp_path / name).write_bytes(data)
        with contextlib.suppress(HybridError):
            parse(tmp_path / name)
            accepted += 1
    assert 0 < accepted < 300
