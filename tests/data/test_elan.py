"""ELAN files as corpora and as results, with pympi as the independent reader."""

import json

import numpy as np
import pytest
import soundfile
from support import eaf, say, textgrid, write

import hybrid
from hybrid import HybridError
from hybrid.data.transcripts import read_transcript

pympi = pytest.importorskip("pympi")
SAID = [(0.0, 1.0, "one two"), (2.0, 3.0, "six")]


@pytest.mark.parametrize(
    ("tiers", "wanted", "expected"),
    [
        ([("speech", "A", "", SAID), ("de", "A", "speech", ["x", "y"])], (), "A:one two A:six"),
        (
            [
                ("ref", "A", "", [(0, 1, "001")]),
                ("tx", "A", "ref", ["one"]),
                ("ft", "A", "ref", ["x"]),
            ],
            (),
            "A:one",
        ),
        (
            [("a", "A", "", SAID), ("b", "B", "", [(0.5, 2.5, "yes")]), ("notes", "", "", SAID)],
            (),
            "A:one two B:yes A:six",
        ),
        ([("po@A", "A", "", SAID), ("fr@A", "A", "", [(0, 3, "x")])], ["PO"], "A:one two A:six"),
        ([("a", "A", "", SAID), ("ipa", "A", "a", ["x", "y"])], ["ipa"], "A:x A:y"),
    ],
    ids=["translation", "toolbox", "two speakers", "chosen", "chosen child"],
)
def test_which_tiers_are_speech(tiers, wanted, expected, tmp_path):
    marks = read_transcript(write(tmp_path / "a.eaf", eaf(tiers)), tiers=wanted).marks
    assert " ".join(f"{mark.speaker}:{mark.text}" for mark in marks) == expected


def test_all_that_is_wrong_is_reported_at_once(tmp_path):
    documents = {
        "missing": [("other", "", "", SAID)],
        "overlap": [("tx", "", "", [(0, 2, "one"), (1, 3, "two")])],
        "moved": [("tx", "", "", SAID)],
    }
    for name, tiers in documents.items():
        write(tmp_path / f"{name}.eaf", eaf(tiers, f"{name}-tape.wav"))
    write(tmp_path / "cut.eaf", eaf(documents["moved"])[:300])
    for name in "missing", "overlap":
        soundfile.write(tmp_path / f"{name}-tape.wav", say("one").samples, 8000)
    with pytest.raises(HybridError) as refused:
        hybrid.train(tmp_path, tier="tx")
    for part in (
        "no tier 'tx'",
        "'one' and 'two' overlap",
        "moved-tape.wav is not",
        "cut.eaf is dam",
    ):
        assert part in str(refused.value)
    both = [("po", "A", "", SAID), ("fr", "A", "", SAID)]
    with pytest.raises(HybridError, match="--tier with one of 'po', 'fr'"):
        read_transcript(write(tmp_path / "two.eaf", eaf(both)))


def test_an_alignment_is_new_tiers_in_a_copy(run, phone_file, tmp_path):
    samples = say("one two six").samples
    soundfile.write(tmp_path / "tape.wav", samples, 8000)
    said = [(0, len(samples) / 8000, "One two, six")]
    tiers = [("words@Anna", "Anna", "", said), ("de", "Anna", "words@Anna", ["Eins & <zwei>"])]
    source = write(tmp_path / "a.eaf", eaf(tiers, "tape.wav"))
    assert (
        run("align", phone_file, source, "--out", tmp_path / "out", "--format", "eaf").status == 0
    )
    before, after = (pympi.Eaf(path) for path in (source, tmp_path / "out" / "tape.eaf"))
    assert all(after.tiers[name] == tier for name, tier in before.tiers.items())
    assert after.timeslots.items() >= before.timeslots.items()
    words = after.get_annotation_data_for_tier("words@Anna 2")
    assert [word for _, _, word in words] == ["One", "two,", "six"]
    assert len(after.get_annotation_data_for_tier("phones@Anna")) == 9
    assert after.media_descriptors[0]["RELATIVE_MEDIA_URL"] == "../tape.wav"


@pytest.mark.parametrize("form", ["eaf", "textgrid"])
def test_a_first_pass_can_be_trained_on(form, run, phone_file, tmp_path):
    soundfile.write(
        tmp_path / "a.wav",
        np.concatenate([say(word, pause=0.4).samples for word in ("one", "six")]),
        8000,
    )
    assert (
        run("recognize", phone_file, tmp_path, "--out", tmp_path / "new", "--format", form).status
        == 0
    )
    (utterance,) = hybrid.read_corpus(tmp_path / "new" if form == "eaf" else tmp_path)
    assert [mark.text for mark in utterance.marks] == ["one", "six"]
    assert utterance.path.samefile(tmp_path / "a.wav")


def test_edges_are_scored_against_the_user_s_tiers(run, phones, phone_file, tmp_path):
    samples = say("one two six").samples
    soundfile.write(tmp_path / "a.wav", samples, 8000)
    words = phones.align(samples, "one two six", 8000).words
    late = [0.03, 0, 0]
    tiers = {
        "words": [(one.start + by, one.end, one.word) for one, by in zip(words, late, strict=True)],
        "phones": [(one.start, one.end, one.phone.lower()) for one in words[2].phones],
    }
    write(tmp_path / "a.TextGrid", textgrid(tiers, len(samples) / 8000))
    edges = json.loads(run("evaluate", phone_file, tmp_path, "--edges", "--json").out)["edges"]
    assert [
        edges["words"][key] for key in ("edges", "within_20_ms", "within_50_ms", "mean_ms")
    ] == pytest.approx([6, 5 / 6, 1, 5])
    assert (edges["phones"]["edges"], edges["phones"]["mean_ms"]) == (8, 0)
    with pytest.raises(HybridError, match="times of single words"):
        hybrid.evaluate(phones, [((samples, 8000), "one")], edges=True)
