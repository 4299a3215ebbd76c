"""Corpus forms, text as people save it, audio and feature files, and fuzzed parsers."""

import contextlib
import json
import random
import shutil
import struct
import subprocess

import kaldiio
import numpy as np
import pytest
import soundfile
from conftest import QUICK, WORDS, say
from hybrid.data.corpora.labels import read_transcript
from praatio import textgrid
from test_graphs import ARPA

import hybrid
from hybrid import HybridError, limits
from hybrid.data.audio import read_audio
from hybrid.data.corpora.detection import read_corpus
from hybrid.data.feature_files import read_features
from hybrid.data.paths import safe_names
from hybrid.data.signals import read_signal
from hybrid.files import read_text
from hybrid.graph.compiler import Compiler
from hybrid.graph.units import Units
from hybrid.language.arpa import parse_arpa
from hybrid.language.jsgf import parse_jsgf
from hybrid.language.lexicon import Lexicon, read_lexicons
from hybrid.settings import Settings, read_changes

FFMPEG = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
TAKES = [
    (f"{word}{voice}", word, say(word, voice).samples) for word in WORDS[:2] for voice in range(4)
]


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def lay_out(form, folder):
    """The same takes as one form of corpus; returns what a user would name."""
    for name, word, samples in TAKES:
        (home := folder / (word if form == "folders" else "wav")).mkdir(parents=True, exist_ok=True)
        soundfile.write(home / f"{name}.wav", samples, 8000)
        if form == "txt":
            write(home / f"{name}.txt", f"{word}.\n")
        elif form == "lab":
            write(home / f"{name}.lab", f"0 1000000 sil\n1000000 4000000 {word} -31.5\n")
        elif form == "textgrid":
            grid = textgrid.Textgrid()
            for tier, label in ("phones", "x"), ("words", word):
                grid.addTier(textgrid.IntervalTier(tier, [(0.1, 0.3, label)], 0, 0.5))
            grid.save(str(home / f"{name}.TextGrid"), "short_textgrid", True)

    def lines(pattern):
        return "".join(
            pattern.format(name=name, word=word) + "\n" for name, word, _ in reversed(TAKES)
        )

    if form in ("kaldi", "segments"):
        write(folder / "data/train/text", lines("{name} {word}"))
        write(
            folder / "data/train/wav.scp",
            lines("{name} wav/{name}.wav") if form == "kaldi" else "all all.wav",
        )
        if form == "segments":
            soundfile.write(
                folder / "all.wav", np.concatenate([samples for _, _, samples in TAKES]), 8000
            )
            ends = np.cumsum([0] + [len(samples) for _, _, samples in TAKES]) / 8000
            write(
                folder / "data/train/segments",
                "".join(f"{take[0]} all {ends[n]} {ends[n + 1]}\n" for n, take in enumerate(TAKES)),
            )
        return folder / "data/train"
    if form == "sphinx":
        write(folder / "etc/a.fileids", lines("{name}"))
    listings = {
        "csv": ("a.csv", "path,text\n" + lines("wav/{name}.wav,{word}")),
        "tsv": ("a.tsv", "sentence\tpath\n" + lines("{word}\twav\\{name}.wav")),
        "nemo": (
            "a.json",
            lines('{{"audio_filepath": "wav/{name}.wav", "duration": 0.1, "text": "{word}"}}'),
        ),
        "mlf": ("a.mlf", "#!MLF!#\n" + lines('"*/{name}.lab"\nsil\n{word}\n.')),
        "sphinx": ("etc/a.transcription", lines("<s> {word} </s> ({name})")),
    }
    return write(folder / listings[form][0], listings[form][1]) if form in listings else folder


@pytest.mark.parametrize(
    "form",
    ["tsv", "nemo", "folders", "txt", "lab", "textgrid", "kaldi", "segments", "mlf", "sphinx"],
)
def test_every_corpus_form_trains_the_same_model(form, tmp_path):
    for name in "csv", form:
        hybrid.train(
            lay_out(name, tmp_path / name),
            tmp_path / f"{name}.model",
            emission="gmm",
            settings=QUICK,
            device="cpu",
        )
    assert (tmp_path / f"{form}.model").read_bytes() == (tmp_path / "csv.model").read_bytes()


CLEAN = "path,text,speaker\nmy clips/a.wav,NA,007\nb.wav,null café,Zoë\n"


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n").replace("/", "\\").encode(),
        CLEAN.replace("\n", "\r").encode(),
        ("```csv\n" + CLEAN.replace("NA", "\x1b[32mNA\x1b[0m") + "```").encode(),
        ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
        ("My recordings, May\n\n" + CLEAN.replace("\n", ",,\n,,,\n")).encode(),
        ' Speaker ,"TEXT",X,Path\n007, NA ,",",my clips/a.wav\nZoë,"null café",,b.wav'.encode(),
        json.dumps(
            [
                {"path": "my clips/a.wav", "text": "NA", "speaker": "007"},
                {"Text": "null café", "path": "b.wav", "speaker": "Zoë"},
            ],
            indent=1,
        ).encode(),
    ],
    ids=range(12),
)
def test_manifests_as_people_save_them(saved, tmp_path):
    (tmp_path / "list").write_bytes(saved)
    assert [(one.path, one.text, one.speaker) for one in read_corpus(tmp_path / "list")] == [
        (tmp_path / "my clips" / "a.wav", "NA", "007"),
        (tmp_path / "b.wav", "null café", "Zoë"),
    ]


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (b"", "lists no recordings"),
        (b"path,text\n", "lists no recordings"),
        (b"a.wav,yes\n", "no header"),
        (b"path,text\na.wav,yes, please\n", "line 2: more cells"),
        (b'path,text\na.wav,"yes\nb.wav,no\n', "line 2: a quote is never closed"),
        ("path,text\na.wav,привет\n".encode("cp1251"), "line 2.*--encoding"),
        (b'{"path": "a.wav", "text": "yes"}\n{"path": ', "line 2: not a JSON object"),
    ],
)
def test_ambiguous_manifests_name_the_cause(saved, message, tmp_path):
    (tmp_path / "list.csv").write_bytes(saved)
    with pytest.raises(HybridError, match=rf"list\.csv.*{message}"):
        read_corpus(tmp_path / "list.csv")


def test_a_named_code_page(tmp_path):
    (tmp_path / "a").write_bytes("привет".encode("cp1251"))
    assert read_text(tmp_path / "a", "cp1251") == "привет"


def test_commands_in_wav_scp_run_only_when_allowed(tmp_path):
    soundfile.write(tmp_path / "a.wav", TAKES[0][2], 8000)
    write(tmp_path / "text", "a one")
    write(tmp_path / "wav.scp", f"a touch '{tmp_path}/ran'; cat '{tmp_path}/a.wav' |")
    with pytest.raises(HybridError, match="--allow-commands"):
        read_corpus(tmp_path)
    assert not (tmp_path / "ran").exists()
    (utterance,) = read_corpus(tmp_path, allow_commands=True)
    np.testing.assert_array_equal(
        read_signal(utterance).values, read_audio(tmp_path / "a.wav").values
    )


@pytest.mark.parametrize("claimed", [0, 100, 10**7, 2**32 - 1])
def test_a_wrong_length_in_the_header(claimed, tmp_path):
    soundfile.write(tmp_path / "a.wav", TAKES[0][2], 8000)
    whole, wav = read_audio(tmp_path / "a.wav").values, (tmp_path / "a.wav").read_bytes()
    (tmp_path / "a.wav").write_bytes(wav[:40] + struct.pack("<I", claimed) + wav[44:])
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav").values, whole)
    (tmp_path / "a.wav").write_bytes(wav + b"LIST\x04\0\0\0INFO")
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav").values, whole)


def test_audio_past_the_limit_is_refused(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.wav", TAKES[0][2], 8000)
    monkeypatch.setattr(limits, "AUDIO_HOURS", 0)
    with pytest.raises(HybridError, match="longer than 0 hours"):
        read_audio(tmp_path / "a.wav")


@FFMPEG
def test_m4a_with_and_without_ffmpeg(gmm, tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.wav", say("two").samples, 8000)
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", tmp_path / "a.wav", "-ar", "44100", tmp_path / "-a b.m4a"],
        check=True,
    )
    assert gmm.recognize(tmp_path / "-a b.m4a").text == "two"
    monkeypatch.setenv("PATH", "")
    with pytest.raises(HybridError, match="M4A, which needs ffmpeg"):
        read_audio(tmp_path / "-a b.m4a")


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


def test_feature_files_stand_in_for_audio(tmp_path):
    rng, rows = np.random.default_rng(0), ["path,text"]
    for word, sign in ("up", 1), ("down", -1):
        values = (sign * np.linspace(-3, 3, 30)[:, None] + rng.normal(size=(30, 4))).astype(
            np.float32
        )
        np.save(tmp_path / f"{word}.npy", values)
        (tmp_path / f"{word}.htk").write_bytes(htk_file(values, False))
        (tmp_path / f"{word}.mfc").write_bytes(htk_file(values, True))
        kaldiio.save_ark(
            str(tmp_path / f"{word}.ark"), {"k": values}, compression_method=2 if sign > 0 else None
        )
        rows += [f"{word}.{suffix},{word}" for suffix in ("npy", "htk", "mfc", "ark", "ark:2")]
        for utterance in read_corpus(write(tmp_path / "a.csv", "\n".join(rows)))[-5:]:
            np.testing.assert_allclose(read_signal(utterance).values, values, atol=0.05)
    model = hybrid.train(
        tmp_path / "a.csv", settings=QUICK | {"training.epochs": 100, "units.silence_states": 0}
    )
    assert hybrid.evaluate(model, tmp_path / "a.csv").errors == 0
    with pytest.raises(HybridError, match="holds audio, but the model takes features"):
        model.recognize(TAKES[0][2], 8000)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    kaldiio.save_ark(str(tmp_path / "a.ark"), {"k": np.ones((2, 2))}, write_function="pickle")
    for name in "a.npy", "a.ark":
        with pytest.raises(HybridError, match="not a feature file"):
            read_features(tmp_path / name)


def test_names_cannot_leave_their_folder_or_collide():
    assert safe_names(["../x", "a", "A", "..", "c:\\d", ""]) == [
        "_._x",
        "a",
        "A-2",
        "_.",
        "c__d",
        "_",
    ]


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
    "a.arpa": (ARPA.encode(), lambda path: compile_grammar(parse_arpa(read_text(path), "g", bool))),
    "a.toml": (
        b"seed = 1\n[network]\nhidden = [8, 8]\n[units.state_counts]\na = 2\n",
        lambda path: Settings().updated(read_changes(path)),
    ),
    "a.htk": (htk_file(np.arange(12.0).reshape(4, 3), True), read_features),
    "b.wav": (
        b"RIFF,\0\0\0WAVEfmt \x10\0\0\0\1\0\1\0@\x1f\0\0\x80>\0\0\2\0\x10\0data\x08\0\0\0abcdefgh",
        read_audio,
    ),
}


@pytest.mark.parametrize("name", PARSERS)
def test_mangled_files_are_read_or_refused_cleanly(name, tmp_path):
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


def test_public_wav_samples(shared, caplog):
    for path in sorted((shared / "formats" / "wav").glob("*.wav")):
        caplog.clear()
        if "no-data" in path.name:
            with pytest.raises(HybridError, match=r"cut off|no samples"):
                read_audio(path)
            continue
        samples, rate = read_audio(path)
        assert f"{rate}Hz" in path.name
        np.testing.assert_allclose(
            samples, soundfile.read(path, always_2d=True)[0].mean(1), atol=1e-6
        )
        assert ("cut off" in caplog.text) == ("early-eof" in path.name)


@pytest.mark.parametrize("name", ["123_2alaw", pytest.param("123_1pcle_shn", marks=FFMPEG)])
def test_public_sphere_samples_equal_their_twins(shared, name):
    ours, twin = (
        read_audio(shared / "formats" / "sphere" / file)
        for file in (f"{name}.sph", f"{name.removesuffix('_shn')}.wav")
    )
    assert ours.rate == twin.rate
    np.testing.assert_array_equal(ours.values, twin.values)


def test_public_textgrid_htk_and_kaldi_samples(shared):
    formats = shared / "formats"
    texts = {
        path.stem: read_transcript(path, None).lower()
        for path in (formats / "textgrid").glob("*.TextGrid")
        if "phones" not in path.name
    }
    assert texts == {
        "mary": "mary rolled the barrel",
        "mary_longfile": "mary rolled the barrel",
        "bobby_words": "bobby ripped the ledger",
    }
    assert {
        round(len(samples) / rate, 2)
        for samples, rate in map(read_audio, (formats / "textgrid").glob("bobby*.wav"))
    } == {1.19}
    assert read_features(formats / "htk" / "file.htk").values.shape == (623, 39)
    with pytest.raises(HybridError, match="no header"):
        read_audio(formats / "htk" / "file.raw")
    frames = dict(
        line.split() for line in (formats / "kaldi" / "utt2num_frames").read_text().splitlines()
    )
    assert {
        one.name: str(len(read_signal(one).values)) for one in read_corpus(formats / "kaldi")
    } == frames
