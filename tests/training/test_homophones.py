"""Fine-tuning on a word loop in which two words sound alike."""

import numpy as np
import pytest
from support import rows_of, say, write

import hybrid
from hybrid import Recognizer
from hybrid.data.synthetic import DIGITS
from hybrid.training import homophones

# "won" sounds like "one", and only the word before it tells which is meant.
SAID = {"two one": "two one", "nine one": "nine one", "six one": "six won"}


@pytest.fixture
def lexicon(tmp_path):
    return write(tmp_path / "won.dict", f"won {DIGITS['one']}\n")


@pytest.fixture
def data():
    return [(sound, SAID[text], voice) for sound, text, voice in rows_of(SAID, range(10), 2)]


def heard(model):
    return [model.recognize(say(text).samples, 8000).text for text in SAID]


def test_the_rarer_word_is_learned_from_its_neighbours(tdnn_file, data, lexicon, tmp_path):
    settings = {"finetune.updates": 180, "finetune.learning_rate": 0.01}
    hybrid.finetune(tdnn_file, data, tmp_path / "model", lexicon=lexicon, settings=settings)
    model = Recognizer.load(tmp_path / "model")
    assert heard(model) == list(SAID.values())
    assert model.settings["training.criterion"] == "mmi"
    speech = say("six one")
    last = model.align(speech.samples, "six won", 8000).words[-1]
    assert last.end == pytest.approx(speech.spans[-1][1], abs=0.05)

    again = hybrid.finetune(model, data, lexicon=lexicon, settings={"finetune.updates": 3})
    assert again._model.units == model._model.units
    assert again._model.lexicon.lookup("won") == [("W", "AH", "N(won)")]


def test_a_copy_changes_no_other_score(tdnn_file, lexicon):
    old = Recognizer.load(tdnn_file).configure(lexicon=lexicon)._model
    old = old.changed(vocabulary=[*old.vocabulary, "won"])
    assert homophones.with_own_endings(old, {"one": 50, "won": 19}) is old
    new = homophones.with_own_endings(old, {"one": 50, "won": 20})
    original, copy = (new.units.index[name] for name in ("N", "N(won)"))
    for unit in range(len(old.units.names)):
        columns = old.units.columns_in(unit, (original, original, 0))
        assert new.units.columns_in(unit, (copy, copy, 0)) == columns
    samples = say("six one").samples
    before, after = (Recognizer(one).scores(samples, 8000) for one in (old, new))
    shifts = np.asarray(after[:, : before.shape[1]] - before)
    np.testing.assert_allclose(np.ptp(shifts, axis=1), 0, atol=1e-4)
