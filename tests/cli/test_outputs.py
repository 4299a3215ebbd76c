"""No command or function loses a file of its user's."""

import os
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import QUICK_FLAGS, say, write

import hybrid
from hybrid import HybridError, Utterance, writing
from hybrid.data.outputs import result_names


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, model_file):
    """The working folder, with a model, wav/a.flac and a manifest of it."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(model_file("gmm"), "model")
    record("wav/a.flac", "two")
    write(Path("list.csv"), "path,text\nwav/a.flac,two\n")


def record(path, text):
    Path(path).parent.mkdir(exist_ok=True)
    soundfile.write(path, say(text).samples, 8000)


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "lm notes --out notes",
        "lm books --out books/one",
        "lm notes --test books/one --out link",
        "lm notes --out wav/a.txt",
        "rescorer notes --out notes",
        "train list.csv --out list.csv",
        "train list.csv --out wav/../wav/a.flac",
        "train list.csv --out new --metrics list.csv",
        "train list.csv --out new --metrics wav/a.notes",
        "train list.csv --out new --metrics other.jsonl",
        "train list.csv --out new --metrics new",
        "train list.csv --lexicon notes --out notes",
        "train list.csv --config notes --out notes",
        "finetune model list.csv --out model",
        "finetune model list.csv --out new --metrics wav/a.flac",
        "tune model list.csv --out model",
        "compare list.csv list.csv --out books",
        "recognize model wav/a.flac --out txt",
        "recognize model wav/a.flac --out wav",
        "align model list.csv --out wav",
        "align model list.csv --out wav --format srt",
    ],
)
def test_own_work_is_kept_and_nothing_is_written(run, command):
    own = "notes books/one books/report.html txt/a.txt wav/a.txt wav/a.TextGrid wav/a.srt"
    for name in [*own.split(), "wav/a.notes"]:
        write(Path(name), "two T UW\n")
    write(Path("other.jsonl"), '{"path": "b.wav", "text": "six"}\n')
    Path("link").symlink_to("books/one")
    before, result = everything(), run(*command.split())
    assert result.status == 1
    assert "would be replaced" in result.err or "two outputs" in result.err
    assert everything() == before


def test_python_keeps_own_work_too(gmm):
    before = everything()
    for attempt in (
        lambda: gmm.save("wav/a.flac"),
        lambda: hybrid.train([("wav/a.flac", "two")], "wav/a.flac"),
        lambda: hybrid.finetune("model", "list.csv", "model"),
    ):
        with pytest.raises(HybridError, match="would be replaced"):
            attempt()
    assert everything() == before


@pytest.mark.parametrize(
    ("command", "result"),
    [
        ("recognize model wav/a.flac --out wav", "wav/a.txt"),
        ("align model list.csv --out wav", "wav/a.TextGrid"),
        ("lm list.csv --out lm.txt", "lm.txt"),
    ],
)
def test_a_command_replaces_its_own_result_until_it_is_edited(run, command, result):
    assert run(*command.split()).status == 0
    os.chmod(result, 0o600)
    assert run(*command.split()).status == 0
    assert stat.S_IMODE(os.stat(result).st_mode) == 0o600
    write(Path(result), "corrected")
    assert run(*command.split()).status == 1
    assert Path(result).read_text() == "corrected"


def test_an_older_model_is_replaced_through_its_link_with_its_mode(run, words):
    os.chmod("model", 0o600)
    Path("link").symlink_to("model")
    flags = [*QUICK_FLAGS, "--emission", "discrete"]
    assert run("train", words.train, "--out", "link", *flags).status == 0
    assert hybrid.Recognizer.load("model").settings["emission"] == "discrete"
    assert stat.S_IMODE(os.stat("model").st_mode) == 0o600


def test_the_other_recordings_are_still_done(run):
    record("wav/b.flac", "six")
    write(Path("txt/a.txt"), "mine")
    assert run("recognize", "model", "wav/a.flac", "wav/b.flac", "--out", "txt").status == 1
    assert [Path("txt", name).read_text() for name in ("a.txt", "b.txt")] == ["mine", "six\n"]


def test_each_result_is_plainly_its_recording_s(run):
    said = {"monday/a.flac": "one", "tuesday/a.flac": "six", "tuesday/a-2.flac": "nine"}
    for path, word in said.items():
        record(path, word)
    for order in list(said), list(said)[::-1]:
        assert run("recognize", "model", *order, "--out", "out").status == 0
        found = {path.stem: path.read_text().strip() for path in Path("out").iterdir()}
        assert found == {"monday-a": "one", "tuesday-a": "six", "a-2": "nine"}


def test_another_recording_s_result_is_not_replaced(run):
    record("other/a.flac", "six")
    statuses = [
        run("recognize", "model", f"{own}/a.flac", "--out", "out").status
        for own in ("wav", "other")
    ]
    assert (statuses, Path("out/a.txt").read_text()) == ([0, 1], "two\n")


def test_names_tell_cuts_formats_and_case_apart():
    utterances = [
        Utterance("x/a.wav"),
        Utterance("x/a.flac"),
        Utterance("y/b.wav", start=1.5),
        Utterance("y/b.wav", channel=1),
        Utterance("p/C.wav"),
        Utterance("q/c.wav"),
        Utterance("p-c.wav"),
    ]
    names = result_names(utterances)
    assert names[:4] == ["a.wav", "a.flac", "b-1.500s", "b-channel1"]
    assert names[5:] == ["q-c", "p-c"]
    assert names[4].endswith("-p-C")
    assert result_names(utterances[::-1]) == names[::-1]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has files with no name")
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_run_that_ends_while_it_writes_leaves_nothing(ending):
    code = f"""
import os, pathlib, signal, time
from hybrid.writing import replacing
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
with replacing(pathlib.Path("list.csv")) as file:
    file.write(b"half"), file.flush(), os.kill(os.getpid(), {int(ending)}), time.sleep(60)
"""
    before = everything()
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode
    assert everything() == before


def test_writing_where_every_file_needs_a_name(monkeypatch):
    monkeypatch.setattr(writing, "_nameless", lambda folder: None)
    path = write(Path("own/result"), "old")
    path.chmod(0o640)
    writing.write_text(path, "new", "a subject")
    with pytest.raises(KeyboardInterrupt), writing.replacing(path):
        raise KeyboardInterrupt
    assert [one.read_text() for one in path.parent.iterdir()] == ["new"]
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert (writing.is_own(path, "a subject"), writing.is_own(path, "another")) == (True, False)


def test_webvtt_is_utf8_whatever_the_console_s_encoding(phone_file):
    write(Path("own.dict"), "twø T UW\n")
    write(Path("own.gram"), "public <a> = twø;")
    flags = "wav/a.flac --format vtt --lexicon own.dict --grammar own.gram"
    printed = subprocess.check_output(
        [sys.executable, "-m", "hybrid", "recognize", phone_file, *flags.split()],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert "twø".encode() in printed


def test_ctm_is_sorted_by_recording_channel_and_time(run):
    sides = np.zeros((24000, 2))
    for side, start, word in (1, 0, "one"), (0, 8000, "six"), (1, 16000, "two"):
        samples = say(word).samples
        sides[start : start + len(samples), side] = samples
    soundfile.write("b.wav", sides, 8000)
    flags = "--format ctm --channel each --grammar loop"
    lines = run("recognize", "model", "b.wav", "wav/a.flac", *flags.split()).out.splitlines()
    rows = [" ".join(line.split()[:2] + line.split()[4:5]) for line in lines]
    assert rows == ["a 1 two", "b 1 six", "b 2 one", "b 2 two"]
