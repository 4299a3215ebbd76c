import jiwer
import numpy as np
import pytest
from scipy import stats
from support import ROOT, WORDS, rows_of

import hybrid
from hybrid.data.utterance import Utterance
from hybrid.evaluation.scoring import Evaluation, Outcome
from hybrid.evaluation.statistics import error_interval, paired_p_value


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
