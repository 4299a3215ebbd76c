"""The manual's examples run, its links lead somewhere, and it names all that is public."""

import re
import runpy
import shlex
import shutil

import pytest
import soundfile
from support import ROOT, made_up_sentences, say, say_letters, tiny_encoder, write_elan_corpus

import hybrid
from hybrid.settings import DEFAULTS
from hybrid.training import new_run

PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md")])
ALL_PAGES = sorted([*PAGES, *ROOT.glob("recipes/*/README.md"), *ROOT.glob("checkpoints/*.md")])


def blocks(page):
    return re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem
)
def test_examples_run(page, words, tmp_path, monkeypatch, run):
    for part in "train", "test":
        shutil.copytree(words.train.parent / part, tmp_path / part)
        shutil.copy(words.train.parent / f"{part}.csv", tmp_path)
    shutil.copy(words.lexicon, tmp_path)
    soundfile.write(tmp_path / "seven.wav", say("seven").samples, 8000)
    if page.stem == "new-language":
        write_elan_corpus(tmp_path / "field", made_up_sentences(40), voices=1)
        (tmp_path / "untranscribed").mkdir()
        soundfile.write(
            tmp_path / "untranscribed/new.wav",
            say_letters(made_up_sentences(1)[0], 0).samples,
            8000,
        )
        tiny_encoder("whisper").save_pretrained(tmp_path / "openai/whisper-base")  # as a folder
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(new_run, "updates_in_round", lambda *_: 8)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("hybrid ") and line != "hybrid demo":
                result = run(*shlex.split(line, comments=True)[1:])
                assert result.status == 0, result.err


@pytest.mark.parametrize("page", ALL_PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_setting_and_public_name_is_documented():
    settings, reference = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("settings.md", "python.md")
    )
    parts = (part.partition("\n") for part in f"\n{settings}".split("\n## "))
    listed = [
        f"{head}.{name}".strip(".")
        for head, _, body in parts
        for name in re.findall(r"^\| `(\w+)`", body, re.MULTILINE)
    ]
    assert sorted(listed) == sorted(DEFAULTS)
    assert (
        runpy.run_path(str(ROOT / "docs/update_defaults.py"))["with_defaults"](settings) == settings
    )
    assert [
        name for name in hybrid.__all__ if not (getattr(hybrid, name) and name in reference)
    ] == []
