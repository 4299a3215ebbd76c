"""Matched comparisons over seeds and amounts of speech, and the records that models keep."""

import collections
import csv
import json
import logging
from xml.etree import ElementTree

import pytest
from support import QUICK, browser_page, write

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.data.subsets import subsets
from hybrid.evaluation import matching
from hybrid.workflows import comparing

FAST = QUICK | {"training.iterations": 3, "training.epochs": 3, "training.rounds": 1}
HOSTILE = r"=cmd|\input{x} $_%&<b>"


def test_subsets_are_nested_and_balanced_whatever_the_order(sentences):
    corpus = hybrid.read_corpus(sentences.train)
    small, large = subsets(corpus, [0.5, 1])
    assert set(small) < set(large) < set(corpus)
    assert set(subsets(corpus[::-1], [0.5])[0]) == set(small)
    counts = collections.Counter(one.speaker for one in small).values()
    assert len(counts) == 10
    assert max(counts) - min(counts) <= 2


def test_a_matched_comparison_that_is_killed_resumes(sentences, tmp_path, monkeypatch, caplog):
    systems = {"gmm": {"emission": "gmm"}, HOSTILE: {"emission": "mlp"}}
    options = {"systems": systems, "matched": True, "seeds": 2, "minutes": "1,0.7"}
    options |= {"settings": FAST, "lexicon": sentences.lexicon}
    trained = []

    def dying(*arguments, **others):
        trained.append(arguments[1].name)
        if len(trained) == 5:
            raise KeyboardInterrupt
        return hybrid.train(*arguments, **others)

    monkeypatch.setattr(comparing, "train", dying)
    with pytest.raises(KeyboardInterrupt):
        hybrid.compare(sentences.train, sentences.test, tmp_path, **options)
    summary = hybrid.compare(sentences.train, sentences.test, tmp_path, **options).summary()
    assert len(trained) == 1 + len(set(trained)) == 11
    assert json.loads(json.dumps(summary)) == json.loads((tmp_path / "results.json").read_text())
    runs = [(run["system"], run["minutes"], run["seed"]) for run in summary["runs"]]
    assert sorted(runs) == [
        (name, size, seed) for name in sorted(systems) for size in (0.7, 1) for seed in (0, 1)
    ]
    own = ("emission", "gmm.", "training.", "network.filters", *matching.TUNED)
    assert [key for key in summary["differences"] if not key.startswith(own)] == []
    models = [Recognizer.load(tmp_path / name) for name in trained[-4:]]
    assert len({tuple(model.columns) for model in models}) == 1

    with (tmp_path / "results.csv").open() as file:
        assert {row["system"] for row in csv.DictReader(file)} == {"gmm", f"'{HOSTILE}"}
    assert (
        r"=cmd\textbar{}\textbackslash{}input\{x\} \$\_\%\&"
        in (tmp_path / "results.tex").read_text()
    )
    assert HOSTILE in ElementTree.parse(tmp_path / "errors.svg").getroot().itertext()
    assert (tmp_path / "errors.pdf").read_bytes().startswith(b"%PDF")
    with browser_page(tmp_path / "report.html") as page:
        assert "when all else is the same" in page.inner_text("body")
        assert HOSTILE in page.inner_text("#differences")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minutes": [1, 60]}, "has only 1.. minutes"),
        ({"minutes": "5;20"}, "must be numbers"),
        ({"seeds": 0}, "--seeds must be"),
        ({"matched": True, "systems": ["gmm", "tdnn"]}, "tdnn scores every third"),
        ({"matched": True, "settings": {"network.stride": 3}}, "needs network.stride=1"),
        ({"matched": True, "systems": {"a": {}, "b": {"units.states": 2}}}, "set for b alone"),
    ],
)
def test_what_cannot_work_is_refused_before_training(options, message, sentences, monkeypatch):
    monkeypatch.delattr(comparing, "train")
    with pytest.raises(HybridError, match=message):
        hybrid.compare(sentences.train, sentences.test, **options)


def test_a_record_trains_the_same_file_again_and_names_nothing_private(sentences, tmp_path, run):
    first, again, tuned = (tmp_path / name for name in ("first", "again", "tuned"))
    hybrid.train(
        sentences.train, first, lexicon=sentences.lexicon, settings=FAST, seed=3, minutes=1
    )
    command = "retrain", first, sentences.train, "--out", again
    assert "another --lexicon" in run(*command).err
    assert run(*command, "--lexicon", sentences.lexicon).status == 0
    assert again.read_bytes() == first.read_bytes()
    with pytest.raises(HybridError, match="not what the record describes"):
        hybrid.retrain(first, hybrid.read_corpus(sentences.train)[5:], lexicon=sentences.lexicon)

    child = hybrid.finetune(first, sentences.test, tuned, settings={"finetune.updates": 3})
    parent = Recognizer.load(first)
    assert child.history[: len(parent.history)] == parent.history != child.history
    assert child.records[0] == parent.records[0]
    assert [one["command"] for one in child.records] == ["train", "finetune"]
    assert "--parent is not" in run("retrain", tuned, sentences.test, "--out", again).err
    run("retrain", tuned, sentences.test, "--out", again, "--parent", first)
    assert again.read_bytes() == tuned.read_bytes()
    for private in str(tmp_path.parent), "digits.dict", "nine", "voice1":
        assert private not in json.dumps(child.records)


def test_a_run_ends_with_what_it_left_out(sentences, tmp_path, caplog):
    rows = [*hybrid.read_corpus(sentences.train), (write(tmp_path / "a.wav", "x"), "one two six")]
    with caplog.at_level(logging.INFO, "hybrid"):
        model = hybrid.train(rows, emission="gmm", lexicon=sentences.lexicon, settings=FAST)
    assert "used 180 of 183 words" in caplog.messages[-2]
    assert "3 in recordings or transcripts that cannot be used" in caplog.messages[-2]
    assert f"{model.records[0]['held_out']['wer']:.1%} of the words" in caplog.messages[-1]
    hybrid.train(rows[:3], emission="gmm", lexicon=sentences.lexicon, settings=FAST)
    assert "may teach too little" in caplog.messages[-1]


def test_a_model_that_starts_from_another_keeps_what_is_chosen_for_it(words, gmm):
    own = QUICK | {"augment.tempo": 0.07}
    assert hybrid.train(words.train, start_from=gmm, settings=own).settings["augment.tempo"] == 0.07
    with pytest.raises(hybrid.HybridError, match=r"features\.bands is \d+ there"):
        hybrid.train(words.train, start_from=gmm, settings={"features.bands": 17})
