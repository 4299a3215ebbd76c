import re
import runpy
import sys
import tomllib

import pytest
from support import ROOT

import hybrid
from hybrid.settings import Settings


@pytest.mark.parametrize("path", sorted(ROOT.glob("recipes/*/*.toml")), ids=lambda path: path.stem)
def test_recipe_settings_change_something(path):
    assert Settings().updated(tomllib.loads(path.read_text())) != Settings()


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("recipes/*/run.py")), ids=lambda path: path.parent.name
)
def test_recipes_run_in_quick_mode(script, shared, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HYBRID_DATA", str(shared / "corpora"))
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--out", str(tmp_path)])
    monkeypatch.chdir(ROOT)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"quick mode.*\| --- \|.*\d\.\d", capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize(
    ("name", "corpus", "most"),
    [("digits", "fsdd", 0.02), ("commands", "commands", 0.07), ("an4", "an4", 0.08)],
)
def test_shipped_models_are_small_and_work(shared, name, corpus, most):
    assert (ROOT / "checkpoints" / f"{name}.safetensors").stat().st_size < 4e6
    assert hybrid.evaluate(name, shared / "corpora" / corpus / "test.csv").wer <= most
