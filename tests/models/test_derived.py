"""What is cached on disk gives the same results, and never those of another model."""

import numpy as np
import pytest
from support import SENTENCES, say, write

import hybrid
from hybrid import Recognizer, derived


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(derived, "FOLDER", tmp_path / "derived")
    return derived.FOLDER


def test_arrays_are_made_once_and_again_if_their_file_is_cut_off(folder):
    calls = []

    def make():
        calls.append(1)
        return {"values": np.arange(5)}

    def values(*inputs):
        return derived.remembered(make, inputs)["values"].tolist()

    assert values("a") == values("a") == [0, 1, 2, 3, 4]
    assert len(calls) == 1
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-8])
    assert values("a") == [0, 1, 2, 3, 4]
    for number in range(10):
        values(np.full(2000, number))
    assert (len(calls), len(list(folder.iterdir()))) == (12, derived.MOST_FILES)


def test_a_cache_that_cannot_be_written_is_no_error(folder):
    folder.write_text("a file in the folder's place")
    assert derived.remembered(lambda: {"values": np.ones(1)}, [])["values"] == 1


def test_a_cached_tree_follows_the_lexicon(phones, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(derived, "LARGE_VOCABULARY", 0)
    hybrid.language_model(write(tmp_path / "text", "\n\n".join(SENTENCES)), tmp_path / "lm.arpa")
    model = phones.configure(grammar=tmp_path / "lm.arpa", settings={"decoding.search": "tree"})
    model.save(tmp_path / "model", compact=True)
    samples = say("two six").samples
    first, again = (Recognizer.load(tmp_path / "model").recognize(samples, 8000) for _ in range(2))
    assert (first.text, len(list(folder.iterdir()))) == ("two six", 2)
    assert again == first
    swapped = write(tmp_path / "swapped.dict", "two S IH K S\nsix T UW\n")
    other = Recognizer.load(tmp_path / "model").configure(lexicon=swapped)
    assert other.recognize(samples, 8000).text == "six two"


def test_a_cached_mixture_follows_the_text_and_its_share(phones, folder, tmp_path, monkeypatch):
    hybrid.language_model(write(tmp_path / "text", "\n\n".join(SENTENCES)), tmp_path / "lm.arpa")
    model = phones.configure(grammar=tmp_path / "lm.arpa")

    def scores():
        for text, share in ("two six", 0.2), ("six two", 0.2), ("two six", 0.5):
            page = write(tmp_path / "page", text)
            mixed = model.configure(text=page, settings={"decoding.text_share": share})
            yield mixed._model.grammar.score(["two", "six"])

    uncached = list(scores())
    monkeypatch.setattr(derived, "LARGE_VOCABULARY", 0)
    assert list(scores()) == list(scores()) == uncached
    assert len(set(uncached)) == len(list(folder.iterdir())) == 3
