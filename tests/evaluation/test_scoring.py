import jiwer
import numpy as np
import pytest
from scipy import stats
from support import ROOT, WORDS, rows_of, say, write

import hybrid
from hybrid.data.utterance import Utterance
from hybrid.evaluation.normalising import normalised
from hybrid.evaluation.scoring import Evaluation, Outcome
from hybrid.evaluation.statistics import error_interval, holm, p_value, paired_p_value
from hybrid.language.conventions import conventions_of

SPEAKERS = np.arange(60) % 12
WORDS_EACH = 100


def test_error_counts_agree_with_jiwer():
    rng = np.random.default_rng(0)
    pairs = [
        [tuple(rng.choice(list("abc"), rng.integers(1, 9))) for _ in range(2)] for _ in range(200)
    ]
    ours = Evaluation([Outcome(Utterance(ROOT), *pair) for pair in pairs]).counts()
    theirs = jiwer.process_words(*([" ".join(pair[side]) for pair in pairs] for side in (0, 1)))
    assert all(
        ours[name] == getattr(theirs, name)
        for name in ("substitutions", "deletions", "insertions", "wer")
    )


def test_statistics_agree_with_scipy():
    for wrong in 0, 3, 300:
        interval = error_interval(np.arange(300) < wrong, np.ones(300))
        assert interval == pytest.approx(
            tuple(stats.binomtest(wrong, 300).proportion_ci(method="wilson")), abs=1e-6
        )
    first, second = np.array([3, 0, 2, 1, 4, 1, 2, 0]), np.array([1, 0, 0, 2, 1, 0, 2, 1])
    exact = stats.permutation_test((first - second,), np.sum, permutation_type="samples")
    assert paired_p_value(first, second) == pytest.approx(exact.pvalue)
    assert paired_p_value(first, first) == 1


@pytest.mark.parametrize("by_speaker", [False, True])
def test_cross_validation_tests_each_recording_once(by_speaker):
    result = hybrid.cross_validate(
        rows_of(WORDS, range(6)), 3, by_speaker=by_speaker, emission="dtw"
    )
    assert len({outcome.utterance.path for outcome in result.outcomes}) == result.words == 24
    assert (
        len({outcome.utterance.speaker for outcome in result.outcomes[:8]}) == 2 or not by_speaker
    )
    assert result.wer < 0.2


@pytest.mark.parametrize(
    ("reference", "heard", "errors"),
    [
        ("They were 300 yards apart. [door closes]", "they were three hundred yards apart", 0),
        ("It was May 2nd 1965", "it was may second nineteen sixty five", 0),
        ("It was May 2, 1965", "it was may second nineteen sixty five", 0),
        ("It costs $1.50", "it costs one fifty", 0),
        ("It costs $1.50", "it costs a dollar and fifty cents", 0),
        ("It costs $1.50", "it costs one fifteen", 1),
        ("It costs $150", "it costs one fifty", 1),
        ("It is 1.5 or -5", "it is one five or five", 2),
        ("ANNA: Mr. Lee is well-known ♪", "mister lee is well known", 0),
        ("they say one fifty", "they say 150", 0),
        ("they left the NHS", "they left the n h s", 0),
        ("it is no good", "i t is number good", 3),
        ("DIE STRASSE", "die straße", 0),
        ("die Maße", "die Masse", 1),
        ("Het is 7 uur", "het is seven uur", 1),
        (
            " ".join(["you have 105 or $2"] * 40),
            " ".join(["you have one oh five or two dollar"] * 40),
            0,
        ),
    ],
)
def test_errors_are_those_that_a_reader_would_count(reference, heard, errors):
    pair = normalised(reference, heard, conventions_of(reference), ())
    assert Evaluation([Outcome(Utterance(ROOT), *pair)]).errors == errors


def test_the_plain_mode_and_the_characters_agree_with_jiwer(phones):
    texts = "One, two [cough]", "6 nine"
    rows = [
        ((say(said).samples, 8000), text)
        for said, text in zip(["one two", "six nine"], texts, strict=True)
    ]
    plain, usual = (hybrid.evaluate(phones, rows, plain=own).summary() for own in (True, False))
    assert plain["wer"] == jiwer.wer([text.lower() for text in texts], ["one two", "six nine"]) > 0
    assert (usual["wer"], usual["cer"], usual["per"]) == (0, 0, 0)
    assert "nothing else" in plain["normalization"]
    assert "`en`" in usual["normalization"]
    wrong = hybrid.evaluate(phones, [(rows[0][0], "nine two")]).summary()
    assert (wrong["cer"], wrong["per"]) == (jiwer.cer("ninetwo", "onetwo"), 3 / 6)
    assert wrong["cer_with_spaces"] == jiwer.cer("nine two", "one two")


def test_a_script_without_spaces_is_scored_by_its_characters(phones, tmp_path):
    lexicon = write(tmp_path / "a.dict", "一 W AH N\n二 T UW\n六 S IH K S")
    grammar = write(tmp_path / "a.gram", "#JSGF V1.0; grammar a; public <s> = (一 | 二 | 六)+;")
    model = phones.configure(lexicon=lexicon, grammar=grammar)
    sound = say("one two six").samples, 8000
    assert [hybrid.evaluate(model, [(sound, text)]).cer for text in ("一二六。", "一二，二")] == [
        0,
        1 / 3,
    ]


def simulated(rng, gain):
    """Errors [3 seeds, 60 utterances] of two systems; speakers and seeds vary about equally."""
    ease = rng.uniform(0.1, 0.3, 12)
    rates = ease + rng.normal(0, 0.015, (2, 1, 12)) + rng.normal(0, 0.008, (2, 3, 1))
    rates[1] += gain
    return rng.binomial(WORDS_EACH, rates[..., SPEAKERS].clip(0, 1))


def test_the_verdict_is_seldom_false_and_finds_three_standard_errors():
    rng = np.random.default_rng(0)
    equal = [simulated(rng, 0) for _ in range(1500)]
    standard_error = np.std([(one - other).mean() / WORDS_EACH for one, other in equal])
    unequal = [simulated(rng, 3 * standard_error) for _ in range(1500)]
    words = np.full(len(SPEAKERS), WORDS_EACH)
    false, true = (
        np.mean([p_value(*pair, words, SPEAKERS) < 0.05 for pair in trials])
        for trials in (equal, unequal)
    )
    print(f"{false:.1%} false, and {true:.1%} found")
    assert false <= 0.07
    assert true >= 0.75


def test_one_seed_is_a_t_test_on_the_speakers_and_holm_steps_down():
    first, second = simulated(np.random.default_rng(0), 0.01)[:, :1]
    by_speaker = (np.bincount(SPEAKERS, own[0]) for own in (first, second))
    ours = p_value(first, second, np.full(len(SPEAKERS), WORDS_EACH), SPEAKERS)
    assert ours == pytest.approx(stats.ttest_rel(*by_speaker).pvalue)
    assert holm([0.04, 0.01, 0.03]) == pytest.approx([0.06, 0.03, 0.06])
