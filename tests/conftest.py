import os
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from support import QUICK, ROOT, SENTENCES, SMALL_TDNN, WORDS

import hybrid
from hybrid import cli, derived
from hybrid.data import synthetic

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA card")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    derived.FOLDER = tmp_path_factory.mktemp("derived")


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


@pytest.fixture(scope="session")
def tdnn_file(sentences):
    path = sentences.train.with_name("tdnn.safetensors")
    settings = QUICK | SMALL_TDNN | {"training.batch_frames": 600, "training.learning_rate": 0.01}
    hybrid.train(
        sentences.train, path, emission="tdnn", lexicon=sentences.lexicon, settings=settings
    )
    return path


@pytest.fixture(scope="session")
def english():
    return hybrid.Recognizer.load("english", "cpu")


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
