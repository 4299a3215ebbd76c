import logging

import pytest
from support import QUICK, write

import hybrid
from hybrid import HybridError
from hybrid.settings import DEFAULTS
from hybrid.training import presets


def test_ours_set_only_what_the_manual_calls_automatic():
    own = [name for name in presets.names() if not name.startswith("finetune")]
    keys = presets.load(*own).settings.keys() - {"emission", "units.context"}
    assert [key for key in keys if DEFAULTS[key] is not None] == []


def test_a_setting_follows_the_hours_within_its_bounds():
    epochs = [presets.load("large-mlp").at(hours)["training.epochs"] for hours in (1, 5, 1000)]
    assert epochs == [40, 16.5, 3]


def test_training_says_which_it_chose_and_why(words, caplog):
    with caplog.at_level(logging.INFO, "hybrid"):
        model = hybrid.train(words.train, emission="gmm", settings=QUICK)
    assert "preset words-gmm (1 minutes of speech in words)" in caplog.text
    assert model.settings["gmm.variance_floor"] == 0.15


def test_a_user_s_file_extends_ours_and_gives_way_to_settings(words, run, tmp_path):
    text = 'extends = "Words-GMM"\ngmm.mixtures = 3\n[training]\niterations = 9\n'
    own = write(tmp_path / "own.toml", text)
    flags = "--preset", own, "--set", "training.iterations=2", "--out", tmp_path / "model"
    assert run("train", words.train, *flags).status == 0
    settings = hybrid.Recognizer.load(tmp_path / "model").settings
    keys = "emission", "gmm.variance_floor", "gmm.mixtures", "training.iterations"
    assert [settings[key] for key in keys] == ["gmm", 0.15, 3, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('extends = "own.toml"', "extends itself"),
        ('extends = "huge"', "there is no preset .*huge.*large-tdnn"),
        ("gmm.mixture = 3", r"own\.toml: unknown setting 'gmm\.mixture'"),
        ("gmm.mixtures 3", r"own\.toml: .*line 1"),
        ("gmm.mixtures = { at_one_hour = 3 }", r"(?s)own\.toml.*power"),
    ],
)
def test_a_bad_one_is_refused(words, tmp_path, text, message):
    with pytest.raises(HybridError, match=message):
        hybrid.train(words.train, preset=write(tmp_path / "own.toml", text))
