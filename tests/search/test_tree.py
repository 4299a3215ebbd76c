"""The tree decoder against the exact search."""

import itertools

import numpy as np
import pytest
import torch
from support import SENTENCES, say, write

import hybrid
from hybrid import viterbi
from hybrid.graph.compiler import Compiler
from hybrid.graph.prefix_tree import build_tree
from hybrid.graph.units import PLACE, SILENCE, Units
from hybrid.language import grammar, kneser_ney
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import END, MARKERS, START, unigrams
from hybrid.search.tree import lookahead
from hybrid.search.tree.search import TreeSearch
from hybrid.search.tree.tokens import SearchOptions

WORDS = [f"w{number}" for number in range(7)]


def random_units(rng, topology, has_silence, across_words):
    names, columns = [SILENCE] * has_silence + list("abcd"), itertools.count()
    sizes = rng.integers(1, 4, len(names)).tolist()

    def tree(depth):
        if depth == 0:
            return next(columns)
        side = int(rng.integers(3))
        values = range(4) if side == PLACE else range(-1, len(names))
        return [
            side,
            [one for one in values if rng.random() < 0.5],
            tree(depth - 1),
            tree(depth - 1),
        ]

    owners = np.repeat(names, sizes)
    trees = [tree(0 if name == SILENCE else 2) for name in owners]
    return Units(names, sizes, topology, False, trees, across_words)


def random_task(seed):
    rng, topology = np.random.default_rng(seed), ["linear", "skip", "ergodic", "onset"][seed % 4]
    units = random_units(rng, topology, has_silence=seed % 5 > 0, across_words=seed % 3 > 0)
    moves = np.append(0, np.log(rng.uniform(0.1, 1, units.first_move[-1] - 1)))
    lexicon = Lexicon()
    for word in WORDS + WORDS[:3]:
        lexicon.add(word, tuple(rng.choice(list("abcd"), rng.integers(1, 4)).tolist()))
    sentences = [[START, *rng.integers(3, 10, rng.integers(1, 5)), END] for _ in range(20)]
    tokens, order = np.concatenate(sentences, dtype=np.int32), int(rng.integers(1, 5))
    ngrams = kneser_ney.estimate([*MARKERS, *WORDS], tokens, order, int(rng.integers(10, 100)))
    scores = rng.normal(0, 2, (25, len(units.state_of_column))).astype(np.float32)
    return units, moves, lexicon, ngrams, scores


@pytest.mark.parametrize("seed", range(40))
def test_with_no_beam_it_finds_the_exact_best_path(seed):
    assert_both_searches_agree(*random_task(seed))


@pytest.mark.parametrize("penalty", [-2.0, 2.0])
@pytest.mark.parametrize("seed", range(20))
def test_skipping_branches_by_their_onsets_loses_no_path_within_the_beam(seed, penalty):
    units, moves, lexicon, ngrams, scores = random_task(seed)
    spoken = [(ngrams.index[word], one) for word in WORDS for one in lexicon.entries[word]]
    tree = build_tree(units, moves, *zip(*spoken, strict=True), ngrams, 1.0)
    visiting_all = tree._replace(onset_weights=np.full_like(tree.onset_weights, 1e9))
    options = SearchOptions(1.5, penalty, 9.0, 1000, 9.0, True)
    quick, slow = (TreeSearch(one, ngrams).search(scores, options) for one in (tree, visiting_all))
    assert len(slow.links) > 1
    assert quick == slow


def test_long_lists_of_followers_and_a_full_cache_change_nothing(monkeypatch):
    rng, words = np.random.default_rng(0), [f"w{number}" for number in range(130)]
    units = random_units(rng, "onset", has_silence=True, across_words=False)
    moves, lexicon = np.zeros(units.first_move[-1]), Lexicon()
    for word in words * 5:
        lexicon.add(word, tuple(rng.choice(list("abcd"), rng.integers(3, 6)).tolist()))
    assert sum(map(len, lexicon.entries.values())) > 2**lookahead.DIGIT_BITS
    sentences = [[START, *rng.integers(3, 133, 9), END] for _ in range(400)]
    ngrams = kneser_ney.estimate([*MARKERS, *words], np.concatenate(sentences, dtype=np.int32), 2)
    scores = rng.normal(0, 4, (14, len(units.state_of_column))).astype(np.float32)
    monkeypatch.setattr(lookahead, "MOST_LISTED", 2000)
    monkeypatch.setattr(lookahead, "MOST_BRANCHES", 5000)
    assert_both_searches_agree(units, moves, lexicon, ngrams, scores)


@pytest.mark.parametrize(
    ("widening", "most_tokens", "expected"),
    [(1.0, 1000, "common"), (1.5, 1000, "rare"), (1.5, 4, "common")],
)
def test_the_beam_widens_for_a_rare_word_while_tokens_are_few(widening, most_tokens, expected):
    units, ngrams = Units(list("abcd"), [1] * 4), unigrams(["common", "rare"], -1.0)
    words = [ngrams.index["common"], ngrams.index["rare"]]
    ngrams.log_probabilities[1 + words[1]] = -5.5
    tree = build_tree(units, np.zeros(units.first_move[-1]), words, ["ab", "cd"], ngrams, 0.0)
    scores = np.array([[0, -50, 0, -50], [-50, -20, -50, 0]], np.float32)
    options = SearchOptions(1.0, 0.0, 4.0, most_tokens, 4.0, False, widening)
    assert TreeSearch(tree, ngrams).search(scores, options).best == (ngrams.index[expected],)


def assert_both_searches_agree(units, moves, lexicon, ngrams, scores):
    words = ngrams.spoken_words
    rng, sentences = np.random.default_rng(0), grammar.from_ngrams(ngrams, words)
    variants = {word: {one: -rng.uniform(0, 2) for one in lexicon.entries[word]} for word in words}
    compiled = Compiler(units, lexicon).compile(sentences, 1.5, 0.3, variants=variants)
    exact = viterbi(torch.from_numpy(scores)[None], compiled.weighted(moves))
    spoken = [(ngrams.index[word], one) for word in words for one in lexicon.entries[word]]
    weights = [weight for word in words for weight in variants[word].values()]
    tree = build_tree(units, moves, *zip(*spoken, strict=True), ngrams, 1.0, weights)
    lattice = TreeSearch(tree, ngrams).search(
        scores, SearchOptions(1.5, 0.3, 1e9, 10**9, 5.0, True)
    )
    assert lattice.score == pytest.approx(float(exact.score), abs=1e-3)
    found = [ngrams.vocabulary[word] for word in lattice.best]
    assert found == compiled.words_on(exact.states[0].numpy())


@pytest.fixture(scope="module")
def with_ngrams(phones, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ngrams")
    hybrid.language_model(write(folder / "text", ".\n".join(SENTENCES)), folder / "lm.arpa.gz")
    return phones.configure(grammar=folder / "lm.arpa.gz")


def test_both_decoders_give_the_same_words_times_and_alternatives(with_ngrams):
    exact, tree = (
        with_ngrams.configure(settings={"decoding.search": search}).recognize(
            say("two nine one").samples, 8000, nbest=3
        )
        for search in ("exact", "tree")
    )
    assert tree.text == tree.alternatives[0].text == "two nine one"
    assert [word.phones for word in tree.words] == [word.phones for word in exact.words]
    assert tree.alternatives[0].score == pytest.approx(exact.alternatives[0].score, abs=0.01)


def test_a_beam_that_loses_every_path_is_widened(with_ngrams):
    narrow = {"decoding": {"search": "tree", "beam": 0.01, "tokens": 1}}
    assert with_ngrams.configure(settings=narrow).recognize(say("five four").samples, 8000).words


def test_a_saved_model_carries_its_ngrams_and_mixes_in_new_words(with_ngrams, tmp_path):
    with_ngrams.save(tmp_path / "model", compact=True)
    model, samples = hybrid.Recognizer.load(tmp_path / "model"), say("two seven").samples
    assert "seven" not in model.recognize(samples, 8000).text
    lexicon, text = (
        write(tmp_path / "a.dict", "seven S IH V AH N"),
        write(tmp_path / "a.txt", "Two, seven!"),
    )
    assert model.configure(lexicon=lexicon, text=text).recognize(samples, 8000).text == "two seven"
