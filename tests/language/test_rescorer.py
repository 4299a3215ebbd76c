"""The recurrent language model: its sums, its training, and what it does to a search."""

import itertools
import json

import numpy as np
import pytest
import torch
from support import ARPA, say, write

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.decoding import rescoring
from hybrid.decoding.rescoring import Rescoring
from hybrid.language import kneser_ney
from hybrid.language.ngrams import END, MARKERS, START
from hybrid.language.rescorer import Branches, Rescorer
from hybrid.models import rescorers, storage
from hybrid.training import rescorer_run, text_run

VOCABULARY = [*MARKERS, *"abcde"]
# "won" and "one" sound alike. Only the first word tells them apart, and a bigram cannot see it.
PATTERNS = ["zero two one", "six two won"]


@pytest.fixture
def untrained():
    torch.manual_seed(0)
    rescorer = Rescorer(VOCABULARY[:-1], 16).double().requires_grad_(False)
    rescorer.embedding *= 20
    rescorer.bias -= 2 + torch.rand(7)
    return rescorer


def all_scores(rescorer, sentence):
    """[T, vocabulary] by torch's own layer, from the sentence's start."""
    inputs = rescorer.embedding[[START, *sentence[:-1]]]
    return rescorer(inputs[None])[0] @ rescorer.embedding.T + rescorer.bias


def own_scores(rescorer, sentence):
    return all_scores(rescorer, sentence)[range(len(sentence)), sentence].numpy()


def test_branches_get_the_scores_of_their_sentences(untrained):
    draw, branches = np.random.default_rng(0), Branches()
    sentences = [draw.integers(3, 6, draw.integers(1, 7)).tolist() for _ in range(30)]
    paths = [branches.add(0, sentence) for sentence in sentences]
    assert len(branches.words) < sum(map(len, sentences))
    logs = untrained.log_probabilities(branches, np.arange(7))
    for sentence, path in zip(sentences, paths, strict=True):
        np.testing.assert_allclose(logs[path[1:]], own_scores(untrained, sentence))


def test_sampling_gives_the_softmax_s_sum_on_average(untrained):
    sentence = [3, 5, 5, 4, 6]
    exact = all_scores(untrained, sentence).logsumexp(1)

    def sampled(chances):
        return rescorer_run.sampled_scores(untrained, torch.tensor([sentence]), chances.double())

    logs, log_sums = sampled(torch.ones(7))
    np.testing.assert_allclose(logs, own_scores(untrained, sentence))
    np.testing.assert_allclose(log_sums, exact)
    sums = torch.stack([sampled(torch.linspace(0.3, 0.9, 7))[1].exp() for _ in range(1000)])
    np.testing.assert_allclose(sums.mean(0), exact.exp(), rtol=0.08)


@pytest.fixture
def trigram():
    words = np.random.default_rng(0).integers(3, 8, (40, 6))
    return kneser_ney.estimate(VOCABULARY, np.insert(words, [0, 6], [START, END], 1).ravel(), 3)


def test_rescored_rivals_score_as_whole_sentences_under_the_mixture(
    untrained, trigram, monkeypatch
):
    def gain(sentence):
        old = np.exp(trigram.token_scores(np.array([START, *sentence]))[1:])
        new = np.exp(own_scores(untrained, [2 if word == 7 else word for word in sentence]))
        return np.log(0.7 + 0.3 * new / old)[np.not_equal(sentence, 7)].sum()

    monkeypatch.setattr(rescoring, "REACH", 99)
    # All differ at the third word, so only one can win. The rescorer does not know word 7.
    middles = [(3,), (), *itertools.product([4, 5, 7], repeat=2)]
    alternatives = [((6, 6, *middle, 6, 3), -0.1 * place) for place, middle in enumerate(middles)]
    searches = [alternatives, alternatives[3:4], [((), -1.0)]]
    found = Rescoring(untrained, trigram, 0.3).rescored(searches, 2.0, np.inf)
    for before, after in zip(searches[:2], found, strict=False):
        expected = {sentence: score + 2 * gain(sentence) for sentence, score in before}
        assert dict(after) == pytest.approx(expected)
        assert [sentence for sentence, _ in after] == sorted(expected, key=expected.get)[::-1]
    assert found[0][0][0] != alternatives[0][0]
    assert found[2] == [((), -1.0)]


def test_edits_in_different_places_win_together_unless_too_far_behind(untrained, trigram):
    untrained.embedding *= 0
    untrained.bias[:] = -50
    untrained.bias[4] = 0  # it is sure of word 4, and leaves the others to the n-gram
    best, early, late, both = ((one, 5, 5, 5, 5, 5, two) for two in (3, 4) for one in (3, 4))
    alternatives = [(best, 0.0), (early, -0.1), (late, -0.3)]
    judge = Rescoring(untrained, trigram, 0.5)
    scores = dict(judge.rescored([alternatives], 1.0, np.inf)[0])
    assert list(scores) == [both, *sorted([early, late], key=scores.get)[::-1]]
    assert judge.rescored([alternatives], 1.0, 0.2)[0][0][0] == early


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rescorer")
    lines = np.random.default_rng(0).choice(PATTERNS, 2000)
    text = write(folder / "text.txt", "".join(f"{line}. " for line in lines))
    hybrid.language_model(text, folder / "bigram.arpa", order=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rescorer_run, "WINDOWS_IN_UPDATE", 4)
        metrics = folder / "metrics"
        hybrid.train_rescorer(text, folder / "rescorer", width=32, epochs=8, metrics=metrics)
    write(folder / "won.dict", f"won {hybrid.data.synthetic.DIGITS['one']}\n")
    return folder


@pytest.fixture(scope="module")
def plain(phones, files):
    return phones.configure(grammar=files / "bigram.arpa", lexicon=files / "won.dict")


def heard(model):
    sounds = [say(pattern.replace("won", "one")).samples for pattern in PATTERNS]
    return [result.text for result in model.recognize_batch(sounds, 8000)]


def test_training_nears_the_text_s_entropy_with_chances_that_sum_to_one(files):
    last = json.loads((files / "metrics").read_text().splitlines()[-1])
    assert last["perplexity"] == pytest.approx(2 ** (1 / 3), abs=0.04)  # one coin in three words
    rescorer = rescorers.load(files / "rescorer").requires_grad_(False)
    sentence = [rescorer.vocabulary.index(word) for word in " ".join(PATTERNS).split()]
    np.testing.assert_allclose(all_scores(rescorer, sentence).exp().sum(1), 1, atol=0.15)


def test_it_tells_homophones_apart_and_travels_with_its_grammar(plain, files, tmp_path, run):
    model = plain.configure(rescorer=files / "rescorer")
    assert heard(plain) != PATTERNS
    assert heard(model) == PATTERNS
    result = model.recognize(say("six two one").samples, 8000, nbest=2)
    assert [one.text for one in result.alternatives] == ["six two won", "six two one"]
    assert model.graph().num_states == plain.graph().num_states
    model.save(tmp_path / "model", compact=True)
    assert heard(Recognizer.load(tmp_path / "model")) == PATTERNS
    assert "and a rescorer" in run("info", tmp_path / "model").out
    assert heard(plain.configure(rescorer=tmp_path / "model")) == PATTERNS
    assert heard(model.configure(text=write(tmp_path / "own.txt", "Four five."))) == PATTERNS
    assert heard(model.configure(settings={"decoding.rescorer_share": 0})) == heard(plain)
    assert heard(model.configure(grammar=files / "bigram.arpa")) == heard(plain)


def test_a_wrong_use_is_named(plain, phones, phone_file, files, tmp_path):
    rescorer, letters = files / "rescorer", write(tmp_path / "letters.arpa", ARPA)
    sounds = write(tmp_path / "letters.dict", "a W AH N\nb T UW\nc W UW\n")
    exact = {"decoding.search": "exact"}
    mistakes = {
        "can rescore only an n-gram": lambda: phones.configure(rescorer=rescorer),
        "phones.safetensors holds no rescorer": lambda: plain.configure(rescorer=phone_file),
        "needs the tree search": lambda: plain.configure(rescorer=rescorer, settings=exact),
        "shares few words": lambda: plain.configure(
            grammar=letters, lexicon=sounds, rescorer=rescorer
        ),
        "is a rescorer.*--rescorer": lambda: Recognizer.load(rescorer),
        "only 1 word": lambda: hybrid.train_rescorer(
            write(tmp_path / "a", "Hello"), tmp_path / "b"
        ),
        "--width must be from 8": lambda: hybrid.train_rescorer(letters, tmp_path / "b", width=2),
        "--epochs must be above": lambda: hybrid.train_rescorer(letters, tmp_path / "b", epochs=0),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(HybridError, match=message):
            mistake()


def test_text_without_full_stops_is_read_evenly():
    tokens = np.array([START, *[3] * 48_000, END])
    starts = rescorer_run._window_starts(tokens, 48_000, 0.85, seed=0)
    assert len(set(starts.tolist())) == len(starts) == 896
    assert starts.max() + rescorer_run.WINDOW <= 48_000


def test_an_interrupted_run_resumes_exactly(files, tmp_path, monkeypatch, run):
    def write_then_stop(contents, path, write=storage.write):
        write(contents, path)
        raise KeyboardInterrupt

    monkeypatch.setattr(text_run, "SLICE_UPDATES", 2)
    command = "rescorer", files / "text.txt", "--width", 8, "--device", "cpu", "--out"
    run(*command, tmp_path / "alone")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "write", write_then_stop)
        assert run(*command, tmp_path / "resumed").status
    refused = run(*command, tmp_path / "resumed", "--resume", "--seed", 1)
    assert "cannot resume" in refused.err
    assert "rescorer 1:" not in run(*command, tmp_path / "resumed", "--resume").err
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "alone").read_bytes()
