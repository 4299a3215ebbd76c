import json
import re
import runpy
import sys

import numpy as np
import pytest
import soundfile
from support import ROOT, SENTENCES, made_up_sentences, need_hub, say, say_letters, write

import hybrid

SCRIPTS = sorted(ROOT.glob("recipes/*/run.py"))
LARGE = ["mini_librispeech", "english"]  # their corpora are too large to test with


@pytest.mark.parametrize(
    "script",
    [path for path in SCRIPTS if path.parent.name not in [*LARGE, "encoders", "mboshi", "walk"]],
    ids=lambda path: path.parent.name,
)
def test_recipes_run_in_quick_mode(script, shared, tmp_path, monkeypatch, capsys):
    assert_runs(script, shared / "corpora", tmp_path, monkeypatch, capsys)


@pytest.fixture
def likeness(tmp_path):
    """Small corpora in the layouts of the large ones."""
    parts = ["train-clean-5"] * 3 + [
        "test-other",
        "dev-other-part",
        "dev-clean-rest",
        "dev-clean-2",
    ]
    for voice, part in enumerate(parts):
        folder = tmp_path / "LibriSpeech" / part / str(voice) / "1"
        lines = [f"{voice}-1-{number} {text.upper()}" for number, text in enumerate(SENTENCES)]
        write(folder / f"{voice}-1.trans.txt", "\n".join(lines))
        for number, text in enumerate(SENTENCES):
            soundfile.write(folder / f"{voice}-1-{number}.flac", say(text, voice).samples, 8000)
    spoken = tmp_path / "LibriSpeech" / "test-other" / "3" / "1" / "3-1-0.flac"
    write(tmp_path / "commonvoice" / "cv-valid-dev.csv", f"filename,text\n{spoken},{SENTENCES[0]}")
    for part in "train", "test":
        write(tmp_path / "speechocean762" / part / "wav.scp", f"a {spoken}")
        write(tmp_path / "speechocean762" / part / "text", f"a {SENTENCES[0]}")
    write(tmp_path / "books" / "a.txt", ".\n".join(SENTENCES * 6))
    return tmp_path


def test_the_books_recipe_learns_a_small_likeness(likeness, monkeypatch, capsys):
    out = likeness / "out"
    assert_runs(ROOT / "recipes/mini_librispeech/run.py", likeness, out, monkeypatch, capsys)
    systems = json.loads((out / "results.json").read_text())["systems"]
    assert min(system["wer"] for system in systems) < 0.3  # on a voice that none has heard


def test_the_english_recipe_packs_both_models_from_a_small_likeness(likeness, monkeypatch, capsys):
    need_hub("openai/whisper-tiny.en")
    spoken = likeness / "LibriSpeech/test-other/3/1/3-1-0.flac"
    write(likeness / "commonvoice-new/transcribed.csv", f"path,text\n{spoken},{SENTENCES[0]}")
    write(likeness / "commonvoice-new/untranscribed.csv", f"path,text\n{spoken},")
    (likeness / "conversation").mkdir()
    for name in "podcasts", "briefings", "wikipedia", "meetings", "dialogues":
        write(likeness / "text" / f"{name}.txt", ".\n".join(SENTENCES * 2))
    out = likeness / "out"
    assert_runs(ROOT / "recipes/english/run.py", likeness, out, monkeypatch, capsys)
    small, large = (
        hybrid.Recognizer.load(out / f"english{end}.safetensors") for end in ("", "-large")
    )
    assert [record["command"] for record in small.records] == ["train", "train", "tune"]
    assert large.settings["decoding.proposals"]
    assert large.vocabulary == small.vocabulary
    assert large.settings["decoding.language_weight"] == 1.8


@pytest.mark.parametrize(("name", "plot"), [("encoders", "errors.png"), ("walk", "curve.png")])
def test_the_recipes_with_curves_run_on_a_small_likeness(name, plot, likeness, monkeypatch, capsys):
    need_hub("openai/whisper-tiny")
    assert_runs(ROOT / "recipes" / name / "run.py", likeness, likeness / "out", monkeypatch, capsys)
    assert (likeness / "out" / plot).is_file()


def test_the_mboshi_recipe_runs_on_a_small_likeness(tmp_path, monkeypatch, capsys):
    need_hub("openai/whisper-tiny")
    (tmp_path / "mboshi").mkdir()
    rows = []
    for number, text in enumerate(made_up_sentences(6) * 12):
        soundfile.write(tmp_path / f"mboshi/{number}.wav", say_letters(text).samples, 8000)
        rows.append(f"{number}.wav,{text}")
    for part in "train", "dev":
        write(tmp_path / f"mboshi/{part}.csv", "\n".join(["path,text", *rows]))
    assert_runs(ROOT / "recipes/mboshi/run.py", tmp_path, tmp_path / "out", monkeypatch, capsys)


def assert_runs(script, corpora, out, monkeypatch, capsys):
    monkeypatch.setenv("HYBRID_DATA", str(corpora))
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(out)])
    monkeypatch.chdir(ROOT)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"quick mode.*\| --- \|.*\d\.\d", capsys.readouterr().out, re.DOTALL)


def test_recipes_and_benchmarks_use_only_public_names():
    scripts = [*ROOT.glob("recipes/**/*.py"), *ROOT.glob("benchmarks/*.py")]
    # These two count and time the steps inside a training, which no public name shows.
    sources = (
        path.read_text() for path in scripts if path.name not in ("gpu_parts.py", "scale.py")
    )
    private = r"(?:from|import) hybrid\.\w+|\w\._(?!hear|initialized|is_avx|replace)[a-z]\w*"
    assert not re.findall(private, "".join(sources))


@pytest.mark.parametrize(
    ("name", "corpus", "most"),
    [("digits", "fsdd", 0.02), ("commands", "commands", 0.07), ("an4", "an4", 0.08)],
)
def test_shipped_models_are_small_and_work(shared, name, corpus, most):
    assert (ROOT / "checkpoints" / f"{name}.safetensors").stat().st_size < 4e6
    assert hybrid.evaluate(name, shared / "corpora" / corpus / "test.csv").wer <= most


def test_english_is_small_carries_its_notice_and_hears_no_words_in_hiss():
    assert (ROOT / "checkpoints" / "english.safetensors").stat().st_size <= 40e6
    model = hybrid.Recognizer.load("english")
    assert "Carnegie Mellon" in model._model.notes["CMUdict"]
    assert model.recognize(np.random.default_rng(0).normal(0, 0.1, 80_000), 16000).text == ""


def test_english_hears_closely_cut_digits(shared, tmp_path):
    digits = hybrid.read_corpus(shared / "corpora" / "fsdd" / "all.csv")
    words = " | ".join({one.text for one in digits})
    (tmp_path / "digit.jsgf").write_text(f"#JSGF V1.0; grammar digit; public <digit> = {words};")
    model = hybrid.Recognizer.load("english").configure(grammar=tmp_path / "digit.jsgf")
    assert hybrid.evaluate(model, digits).wer <= 0.055  # the card has 5.1%


def test_english_recognises_aligns_and_adapts_to_read_speech(shared):
    model = hybrid.Recognizer.load("english")
    spoken = hybrid.read_corpus(shared / "corpora" / "arctic" / "all.csv")[10:30]
    assert hybrid.evaluate(model, spoken).wer < 0.2
    assert all(word.found for word in model.align(spoken[0], spoken[0].text).words)
    adapted = hybrid.finetune(model, spoken[:4], settings={"finetune.updates": 3}, grammar="loop")
    assert hybrid.evaluate(adapted, spoken[:4]).wer < 0.2
    assert adapted.settings["training.batch_frames"] < model.settings["training.batch_frames"]
