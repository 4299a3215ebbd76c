import json
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from support import QUICK_FLAGS, say

from hybrid.data.corpora.detection import read_corpus
from hybrid.settings import Settings, read_changes


def test_help_loads_no_heavy_library():
    code = "import sys, hybrid.cli; print({'torch', 'numpy', 'pydantic'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "set()\n"
    )


def test_train_evaluate_recognize_info(words, tmp_path, run):
    model, audio = tmp_path / "new" / "model", read_corpus(words.test)[0].path
    (tmp_path / "a.toml").write_text('emission = "gmm"\n[units]\nstates = 5\n')
    assert run("train", words.train, "--out", model, "--config", tmp_path / "a.toml", *QUICK_FLAGS)[
        :2
    ] == (0, "")
    summary = json.loads(run("evaluate", model, words.test, "--json").out)
    assert summary.items() >= {"utterances": 16, "words": 16, "errors": 0, "wer": 0}.items()
    assert "voice21" in run("evaluate", model, words.test).out
    assert run("recognize", model, audio).out == "one\n"
    heard = json.loads(run("recognize", model, audio, "--json", "--nbest", 2).out)
    assert (heard["path"], heard["text"], len(heard["alternatives"])) == (str(audio), "one", 2)
    assert {"word", "start", "end", "confidence"} <= set(heard["words"][0])
    assert "units.states = 5" in run("info", model).out
    assert run("finetune", model, words.test, "--out", tmp_path / "tuned").status == 0
    assert (
        json.loads(run("crossval", words.test, "--by-speaker", "--emission", "dtw", "--json").out)[
            "words"
        ]
        == 16
    )


def test_info_on_a_large_model_fits_a_few_screens_and_shows_its_notice(run):
    shown = run("info", "english").out
    assert len(shown) < 5000
    assert "\nCMUdict:\nCopyright (C) 1993-2015 Carnegie Mellon University" in shown


def test_bad_files_are_named_and_the_rest_done(model_file, tmp_path, run):
    soundfile.write(tmp_path / "good\x1b[2J.wav", say("six").samples, 8000)
    soundfile.write(tmp_path / "header.wav", [], 8000)
    (tmp_path / "empty.wav").touch()
    (tmp_path / "text.wav").write_text("not a recording at all")
    result = run("recognize", model_file("gmm"), tmp_path / "gone.wav", *sorted(tmp_path.iterdir()))
    assert (result.status, result.out) == (1, f"{tmp_path}/good\\x1b[2J.wav\tsix\n")
    assert all(f"{name}.wav" in result.err for name in ("gone", "header", "empty", "text"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set gmm.mixturs=2", "did you mean gmm.mixtures"),
        ("--set gmm.mixtures=many", "gmm.mixtures = 'many'"),
        ("--set gmm.mixtures", "KEY=VALUE"),
        ("--emission hmm", "mlp, tdnn, gmm"),
        ("--set predictor.offsets=0", "predictor.offsets"),
        ("--emission predictor --set predictor.sharing=[['seven']]", "predictor.sharing"),
        ("--emission discrete --set discrete.codewords=9000", "discrete.codewords"),
        (
            "--set timing.durations=gamma --set timing.min_frames=5 --set timing.max_frames=3",
            "timing.max_frames",
        ),
        ("--set features.coefficients=99 --emission gmm", "features.coefficients"),
        ("--set network.module=nowhere:Net", "network.module"),
        ("--device cuda:99", "cuda:99"),
        ("--lexicon gone.dict", "gone.dict"),
        ("--grammar gone.jsgf", "gone.jsgf"),
        ("--config gone.toml", "gone.toml"),
        ("--out .", "is a folder"),
    ],
)
def test_mistakes_are_refused_by_name_before_training(words, tmp_path, run, flags, message):
    result = run("train", words.test, "--out", tmp_path / "model", *flags.split())
    assert result.status == 1
    assert message in result.err
    assert "likelihood" not in result.err


def test_the_printed_settings_are_the_defaults(run, tmp_path):
    (tmp_path / "all.toml").write_text(run("settings").out)
    assert Settings().updated(read_changes(tmp_path / "all.toml")) == Settings()


def test_align_writes_each_format_and_goes_on_after_a_failure(phone_file, tmp_path, run):
    speech = say("six nine")
    soundfile.write(tmp_path / "a.wav", speech.samples, 8000)
    soundfile.write(tmp_path / "short.wav", speech.samples[:800], 8000)
    (tmp_path / "list.csv").write_text(
        'path,text,start,id\nshort.wav,six nine,,\na.wav,"Six, nine!",,\na.wav,six '
        "nine,0.05,../../up\n"
    )
    for form in "textgrid", "ctm", "json":
        result = run(
            "align", phone_file, tmp_path / "list.csv", "--out", tmp_path / "out", "--format", form
        )
        assert (result.status, "short.wav is too short" in result.err) == (1, True)
    grid = textgrid.openTextgrid(str(tmp_path / "out" / "a.TextGrid"), False)
    assert [entry.label for entry in grid.getTier("words").entries] == ["Six,", "nine!"]
    assert [entry.label for entry in grid.getTier("phones").entries] == [
        "S",
        "IH",
        "K",
        "S",
        "N",
        "AA",
        "IH",
        "N",
    ]
    for name in "a", "_._.._up":
        timed = json.loads((tmp_path / "out" / f"{name}.json").read_text())["words"]
        np.testing.assert_allclose(
            [(word["start"], word["end"]) for word in timed], speech.spans, atol=0.05
        )
    assert [
        line.split()[::4] for line in (tmp_path / "out" / "a.ctm").read_text().splitlines()
    ] == [["a", "Six,"], ["a", "nine!"]]


def test_check_lists_everything_in_one_pass(words, tmp_path, run):
    good = say("one").samples
    takes = {
        "good": good,
        "copy": good,
        "mute": 0 * good,
        "loud": (30 * good).clip(-1, 1),
        "brief": good[2000:2200],
        "fast": good[::-1],
    }
    for name, samples in takes.items():
        soundfile.write(tmp_path / f"{name}.wav", samples, 16000 if name == "fast" else 8000)
    (tmp_path / "a.csv").write_text(
        "path,text\ngone.wav,αβ\n" + "".join(f"{name}.wav,one\n" for name in takes)
    )
    result = run("check", tmp_path / "a.csv", "--lexicon", words.lexicon)
    found = dict(line.split(": ", 1) for line in reversed(result.out.splitlines()[4:-3]))
    expected = {
        "duplicate": "copy",
        "silent": "mute",
        "clipped": "loud",
        "too short": "brief",
        "mixed rates": "fast",
        "unreadable": "gone",
        "transcript": "αβ",
    }
    assert result.status == 1
    assert {kind: name for kind, name in expected.items() if name in found[kind]} == expected
    assert run("check", words.train).status == 0
