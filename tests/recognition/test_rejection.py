"""No words for what is no speech or is outside the grammar; all of them for a quiet speaker."""

import numpy as np
import pytest
import scipy.signal
import soundfile
from support import QUICK, WORDS, rows_of, say, write

import hybrid
from hybrid import Recognizer
from hybrid.data import synthetic
from hybrid.decoding.rejection import in_clear_phrases
from hybrid.decoding.results import Word
from hybrid.emissions.vad import speech_log_odds
from hybrid.features.sounds import made_up_sounds


@pytest.mark.parametrize("emission", ["mlp", "gmm", "discrete", "predictor"])
def test_noise_gives_no_words(model_file, words, emission):
    model = Recognizer.load(model_file(emission))
    if emission == "mlp":  # its few updates would show it too few other sounds
        model = hybrid.train(
            words.train, settings=QUICK | {"augment.non_speech": 0.2, "training.epochs": 25}
        )
    clips = [one[:8000] for one in made_up_sounds(27, 8000, seed=1)]
    assert sum(bool(result.words) for result in model.recognize_batch(clips, 8000)) <= 5
    forced = model.configure(settings={"decoding.reject_noise": False})
    assert all(result.words for result in forced.recognize_batch(clips, 8000))


def test_speech_outside_a_grammar_is_rejected_whole(phones, tmp_path):
    grammar = write(tmp_path / "g", "public <s> = (one | two) (six | nine);")
    model = phones.configure(grammar=grammar)
    assert model.recognize(say("two six").samples, 8000).text == "two six"
    assert model.recognize(say("five four zero five").samples, 8000).text == ""
    lenient = model.configure(settings={"decoding.reject_noise": False})
    half_right = say("two five").samples
    doubts = [word.confidence for word in lenient.recognize(half_right, 8000).words]
    picky = lenient.configure(settings={"decoding.reject_below": np.mean(doubts)})
    assert (len(doubts), picky.recognize(half_right, 8000).text) == (2, "")


def test_a_quiet_speaker_beside_a_loud_one_is_recognised(phones):
    turns = [("one two six", 20, 1), ("nine four five", 21, 0.04)] * 2
    samples = np.concatenate(
        [gain * say(text, voice, pause=0.3).samples for text, voice, gain in turns]
    )
    assert phones.recognize(samples, 8000).text == " ".join(text for text, _, _ in turns)


def test_narrow_band_sound_gets_a_warning_unless_training_had_it(caplog):
    def at_16_khz(samples, is_wide):
        hiss = np.random.default_rng(0).normal(0, 0.03, 2 * len(samples))
        return scipy.signal.resample(samples, 2 * len(samples)) + is_wide * hiss

    for is_wide in False, True:
        rows = [
            ((at_16_khz(samples, is_wide), 16000), text)
            for (samples, _), text, _ in rows_of(WORDS, range(3))
        ]
        model = hybrid.train(rows, emission="gmm", settings=QUICK)
        model.recognize(at_16_khz(say("six").samples, True), 16000)
        assert "narrow-band" not in caplog.text
        model.recognize(at_16_khz(say("six").samples, False), 16000)
        assert ("narrow-band" in caplog.text) == is_wide


def test_a_gmms_detector_learns_from_the_users_noise(words, gmm, tmp_path):
    """A drawn-out vowel passes for speech, and less so once it is given as noise."""
    unheard, *clips = (synthetic.speak(["AA AA AA"], voice).samples for voice in range(30, 50))
    for number, clip in enumerate(clips):
        soundfile.write(tmp_path / f"{number}.wav", clip, 8000)
    taught = hybrid.train(words.train, emission="gmm", settings=QUICK, noise=tmp_path)
    before, after = (
        speech_log_odds(model._model.tables["speech"], model.features(unheard, 8000))[15:-15].mean()
        for model in (gmm, taught)
    )
    assert before > max(after + 2, 0)


def test_a_weak_doubtful_word_is_kept_only_in_company():
    heard = [  # start, confidence, gain over silence, and whether it stays
        (0.0, 0.2, 30, False),
        (1.0, 0.2, 30, True),
        (1.3, 0.2, 60, True),
        (3.0, 0.9, 30, True),
        (4.0, 0.2, 90, True),
        (5.0, 0.5, 70, False),
    ]
    starts, confidences, gains, stays = zip(*heard, strict=True)
    words = [
        Word("a", at, at + 0.2, sure, ()) for at, sure in zip(starts, confidences, strict=True)
    ]
    assert in_clear_phrases(words, np.array(gains)).tolist() == list(stays)
    assert in_clear_phrases(words[:1], np.array([90])).tolist() == [True]


@pytest.mark.parametrize("offset", [0, 0.01])
@pytest.mark.parametrize("seconds", [5, 70])
def test_digital_silence_beside_speech_gives_no_words(phones, seconds, offset):
    eager = phones.configure(settings={"decoding": {"word_penalty": -20, "reject_noise": False}})
    speech, zeros = say("two six").samples, np.zeros(8000 * seconds, np.float32)
    result = eager.recognize(np.concatenate([zeros, speech, zeros]) + offset, 8000)
    assert "two six" in result.text
    assert (
        seconds - 0.15 < result.words[0].start < result.words[-1].end < result.end - seconds + 0.15
    )


def test_a_speaker_40_db_down_is_heard_as_alone(phones):
    turns = [("one two six", 20, 1), ("nine four five", 21, 0.01), ("six two", 20, 1)]
    parts = [gain * say(text, voice, pause=0.3).samples for text, voice, gain in turns]
    assert (
        phones.recognize(np.concatenate(parts), 8000).text == "one two six nine four five six two"
    )


@pytest.mark.parametrize("emission", ["mlp", "gmm"])
@pytest.mark.parametrize("text", ["one two six nine", "nine nine nine", "six two"])
def test_a_one_word_model_doubts_its_word_for_a_string(model_file, emission, text):
    model = hybrid.Recognizer.load(model_file(emission))
    assert model.recognize(say(text).samples, 8000).confidence < 0.5
    assert model.recognize(say(text.split()[0]).samples, 8000).confidence > 0.5
