import os
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
import torch

import hybrid
from hybrid import cli
from hybrid.data import synthetic

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"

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
QUICK_FLAGS = [part for key, value in QUICK.items() for part in ("--set", f"{key}={value}")]


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA card")


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "corpora").is_dir():
        pytest.skip("needs the corpora and sample files in ../shared")
    return folder


class Corpus(NamedTuple):
    train: Path
    test: Path
    lexicon: Path


def _corpus(folder, sentences, takes):
    lexicon = folder / "digits.dict"
    used = sorted({word for sentence in sentences for word in sentence.split()})
    lexicon.write_text("".join(f"{word} {synthetic.DIGITS[word]}\n" for word in used))
    return Corpus(
        synthetic.write_corpus(folder / "train.csv", sentences, range(10), takes),
        synthetic.write_corpus(folder / "test.csv", sentences, range(20, 24)),
        lexicon,
    )


@pytest.fixture(scope="session")
def words(tmp_path_factory):
    return _corpus(tmp_path_factory.mktemp("words"), WORDS, 2)


@pytest.fixture(scope="session")
def sentences(tmp_path_factory):
    return _corpus(tmp_path_factory.mktemp("sentences"), SENTENCES, 1)


@pytest.fixture(scope="session")
def model_file(words):
    """The path of a model of `words` for an emission, trained once."""

    def trained(emission):
        path = words.train.with_name(f"{emission}.safetensors")
        if not path.exists():
            hybrid.train(words.train, path, emission=emission, settings=QUICK, device="cpu")
        return path

    return trained


@pytest.fixture(scope="session")
def gmm(model_file):
    return hybrid.Recognizer.load(model_file("gmm"), "cpu")


@pytest.fixture(scope="session")
def phone_file(sentences):
    path = sentences.train.with_name("phones.safetensors")
    settings = QUICK | {"units.frames_per_tied_state": 40}
    hybrid.train(
        sentences.train, path, emission="gmm", lexicon=sentences.lexicon, settings=settings
    )
    return path


@pytest.fixture(scope="session")
def phones(phone_file):
    return hybrid.Recognizer.load(phone_file, "cpu")


def say(text, voice=20, take=0, pause=0.12):
    return synthetic.speak([synthetic.DIGITS[word] for word in text.split()], voice, take, pause)


def rows_of(texts, voices, takes=1, **options):
    return [
        ((say(text, voice, take, **options).samples, synthetic.RATE), text, f"voice{voice}")
        for text in texts
        for voice in voices
        for take in range(takes)
    ]


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a command in this process; an exception that would be a traceback fails the test."""

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["hybrid", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return Result(int(ended.value.code or 0), *capsys.readouterr())

    return command
