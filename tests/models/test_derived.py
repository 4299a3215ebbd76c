"""Caches give the same results, mend themselves, and keep nothing of a user's text."""

import errno
import os
import shutil
import tempfile

import numpy as np
import pytest
from support import QUICK, SENTENCES, output, rows_of, say, start, write

import hybrid
from hybrid import HybridError, Recognizer, derived
from hybrid.data import store
from hybrid.models import storage


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(derived, "FOLDER", tmp_path / "derived")
    return derived.FOLDER


def damage(files):
    """Zeros in the middle of each."""
    assert files
    for file in files:
        content = bytearray(file.read_bytes())
        third = len(content) // 3
        content[third : 2 * third] = bytes(third)
        file.write_bytes(content)


def no_room(*arguments):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_arrays_are_made_once_and_again_if_their_file_is_cut_off(folder):
    calls = []

    def make():
        calls.append(1)
        return {"values": np.arange(5), "none": np.zeros((0, 2))}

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


@pytest.fixture
def shipped(phones, tmp_path, monkeypatch):
    """A shipped model named "small", whose tables count as large."""
    monkeypatch.setattr(derived, "LARGE_VOCABULARY", 0)
    monkeypatch.setattr(storage, "SHIPPED", tmp_path / "shipped")
    hybrid.language_model(write(tmp_path / "text", "\n\n".join(SENTENCES)), tmp_path / "lm.arpa")
    model = phones.configure(grammar=tmp_path / "lm.arpa", settings={"decoding.search": "tree"})
    model.save(tmp_path / "shipped" / "small.safetensors", compact=True)
    return tmp_path / "shipped" / "small.safetensors"


def test_a_shipped_model_s_tables_are_cached_and_rebuilt(shipped, folder):
    samples = say("two six").samples
    first, again = (Recognizer.load("small").recognize(samples, 8000) for _ in range(2))
    sound = {file: file.read_bytes() for file in folder.iterdir()}
    assert (first.text, len(sound)) == ("two six", 2)
    damage(sound)
    assert Recognizer.load("small").recognize(samples, 8000) == again == first
    assert {file: file.read_bytes() for file in folder.iterdir()} == sound


def test_nothing_of_a_user_s_words_is_cached(shipped, folder, tmp_path):
    model, samples = Recognizer.load("small"), say("two six").samples
    before = set(folder.iterdir())
    swapped = write(tmp_path / "swapped.dict", "two S IH K S\nsix T UW\n")
    assert model.configure(lexicon=swapped).recognize(samples, 8000).text == "six two"
    for own in (
        model.configure(text=write(tmp_path / "private", "two six")),
        model.configure(grammar=tmp_path / "lm.arpa"),
        Recognizer.load(shutil.copy(shipped, tmp_path / "mine")),
    ):
        assert own.recognize(samples, 8000).text == "two six"
    assert set(folder.iterdir()) == before


def test_a_damaged_or_full_feature_cache_gives_the_same_model(tmp_path, monkeypatch, caplog):
    rows = rows_of(["one", "two"], range(3))

    def means(cache):
        return hybrid.train(rows, emission="gmm", settings=QUICK, cache=cache).emission.means

    uncached = means(None)
    assert means(tmp_path / "cache").equal(uncached)
    damage(list(tmp_path.rglob("*.arrays")))
    assert means(tmp_path / "cache").equal(uncached)
    monkeypatch.setattr(os, "fsync", no_room)
    assert means(tmp_path / "full").equal(uncached)
    assert caplog.text.count("without keeping features in the cache") == 1
    assert "skipping" not in caplog.text


def test_a_full_temporary_folder_is_named_and_skips_nothing(tmp_path, monkeypatch):
    for name in "ab":
        np.save(tmp_path / name, np.ones((30, 2)))
    monkeypatch.setattr(store.tempfile.SpooledTemporaryFile, "write", no_room)
    rows = [(tmp_path / f"{name}.npy", "one two") for name in "ab"]
    with pytest.raises(HybridError, match=f"^cannot store features in {tempfile.gettempdir()}"):
        hybrid.train(rows, settings={"training.skip_unreadable": True})


def test_a_damaged_kernel_cache_is_rebuilt(tmp_path):
    code = """
    import numpy as np
    from hybrid.training.stages.flat_start import optimal_segments
    print(optimal_segments(np.array([[0.0], [0], [9], [9], [9]]), 2))
    """
    for suffix in None, "nbc", "nbi":
        if suffix:
            damage(list(tmp_path.rglob(f"*.{suffix}")))
        assert output(start(code, NUMBA_CACHE_DIR=str(tmp_path))) == "[0 0 1 1 1]"
