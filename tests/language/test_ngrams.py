"""`hybrid lm` against the formulas, and its files against KenLM."""

import collections
import gzip
import json
import math

import numpy as np
import pytest
from support import ARPA, write

import hybrid
from hybrid import HybridError
from hybrid.data.texts import read_texts
from hybrid.language import mixing
from hybrid.language.arpa import read_arpa
from hybrid.language.ngrams import START, UNKNOWN

RNG = np.random.default_rng(0)
WORDS = [first + second for first in "bdfgklmnprst" for second in ("a", "e", "oo", "u", "ay")]
SENTENCES = [[WORDS[one % 60] for one in RNG.zipf(1.3, RNG.integers(1, 9))] for _ in range(900)]


def built(folder, sentences=SENTENCES[:800], name="lm.arpa", **options):
    text = write(folder / "text", "\n\n".join(map(" ".join, sentences)))
    hybrid.language_model(text, folder / name, **options)
    return read_arpa(folder / name)


def chances_after(model, history):
    rows = np.array([[*history, word] for word in range(len(model.vocabulary))])
    return np.exp(model.log_probabilities_of(rows))


def listed(model):
    return {
        tuple(model.vocabulary[word] for word in row)
        for order, level in enumerate(model.levels, 1)
        for row in model.rows_of(np.array(level), order)
    }


@pytest.mark.parametrize(("order", "ngrams"), [(1, 10**6), (2, 200), (3, 10**6), (5, 900)])
def test_probabilities_sum_to_one_and_kenlm_agrees(tmp_path, order, ngrams):
    model = built(tmp_path, name="lm.arpa.gz", order=order, ngrams=ngrams, words=50)
    assert len(model.spoken_words) == 50
    assert len(model.words) - 1 - len(model.vocabulary) <= ngrams
    for sentence in SENTENCES[780:820]:
        history = [START, *(model.index.get(word, 2) for word in sentence)]
        assert chances_after(model, history).sum() == pytest.approx(1, abs=1e-4)
    kenlm = pytest.importorskip("kenlm")
    if order > 1:  # KenLM reads no unigram model
        (tmp_path / "plain").write_bytes(gzip.decompress((tmp_path / "lm.arpa.gz").read_bytes()))
        theirs = kenlm.Model(str(tmp_path / "plain"))
        for sentence in SENTENCES[780:820]:
            expected = theirs.score(" ".join(sentence)) * math.log(10)
            assert model.score(sentence) == pytest.approx(expected, abs=1e-3)


def test_a_bigram_has_the_discounts_of_modified_kneser_ney(tmp_path):
    model = built(tmp_path, order=2)
    pairs = collections.Counter(
        pair for one in SENTENCES[:800] for pair in zip(["<s>", *one], [*one, "</s>"], strict=True)
    )
    n = collections.Counter(pairs.values())
    discounts = {k: k - (k + 1) * n[1] / (n[1] + 2 * n[2]) * n[k + 1] / n[k] for k in (1, 2, 3)}
    after = {word: count for (before, word), count in pairs.items() if before == WORDS[2]}
    total, lower = sum(after.values()), chances_after(model, [])
    expected = sum(discounts[min(count, 3)] for count in after.values()) / total * lower
    for word, count in after.items():
        expected[model.index[word]] += (count - discounts[min(count, 3)]) / total
    np.testing.assert_allclose(chances_after(model, [model.index[WORDS[2]]]), expected, atol=1e-5)


def test_a_mixture_sums_to_one_and_lifts_the_new_words(tmp_path):
    own = built(tmp_path, [["ba", "zorvath"]] * 3)
    mixed = mixing.interpolate(built(tmp_path), own, 0.2)
    chances = chances_after(mixed, [START, mixed.index["ba"]])
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    assert chances[mixed.index["zorvath"]] > 0.05


@pytest.mark.parametrize("orders", [(4, 3), (2, 3), (1, 2), (3, 1)], ids=str)
def test_a_mixture_is_the_weighted_sum_on_what_either_model_lists(tmp_path, orders):
    base = built(tmp_path, order=orders[0], words=50)
    own = built(tmp_path, [["zorvath", *one[::-1]] for one in SENTENCES[800:]], order=orders[1])
    mixed = mixing.interpolate(base, own, 0.2)

    def chance(model, ngram):
        ids = [model.index.get(word, UNKNOWN) for word in ngram]
        return math.exp(model.log_probabilities_of(np.array([ids]))[0]) * (ngram[-1] in model.index)

    assert listed(mixed) == listed(base) | listed(own)
    for ngram in listed(mixed):
        expected = 0.8 * chance(base, ngram) + 0.2 * chance(own, ngram)
        assert chance(mixed, ngram) == pytest.approx(expected, rel=1e-4, abs=1e-30)


def test_raw_text_as_it_comes(tmp_path):
    book = (
        "The licence\n*** START OF THE PROJECT GUTENBERG EBOOK X ***\n\n“Mr. Brown’s hat,” said "
        "she, was\nlost. It cost 21 pounds!\n\n*** END OF THE PROJECT GUTENBERG EBOOK X ***\nDonate"
    )
    vocabulary, tokens, _ = read_texts(write(tmp_path / "book.txt", book))
    assert " ".join(vocabulary[token] for token in tokens) == (
        "<s> mister brown's hat said she was lost </s> <s> it cost twenty one pounds </s>"
    )


def test_the_command_gives_the_perplexity(tmp_path, run):
    model, test = built(tmp_path), SENTENCES[800:]
    flags = (
        "--out",
        tmp_path / "lm",
        "--test",
        write(tmp_path / "test", "\n\n".join(map(" ".join, test))),
    )
    facts = json.loads(run("lm", tmp_path / "text", *flags, "--json").out)
    mean = sum(map(model.score, test)) / sum(len(one) + 1 for one in test)
    assert facts["perplexity"] == pytest.approx(math.exp(-mean), rel=1e-4)
    assert "no words in" in run("lm", write(tmp_path / "empty", "... \n"), *flags).err
    assert "--order must be" in run("lm", tmp_path / "text", *flags, "--order", 99).err


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (ARPA[:-20].encode(), "cut off"),
        (gzip.compress(ARPA.encode())[:-20], "cut off"),
        (ARPA.replace("2=3", "2=4").encode(), "header"),
        (ARPA.replace("2=3", "2=3000000000").encode(), "limit|at most"),
        (ARPA.replace("-0.6 b", "b").encode(), "line 9"),
    ],
    ids=range(5),
)
def test_bad_files_name_the_cause(tmp_path, saved, message):
    (tmp_path / "lm").write_bytes(saved)
    with pytest.raises(HybridError, match=message):
        read_arpa(tmp_path / "lm")


def test_cased_words_add_up_and_htk_markers_end_sentences(tmp_path):
    text = "\\data\\\nngram 1=4\n\\1-grams:\n-99 !ENTER\n-0.5 !EXIT\n-0.3 two\n-0.9 Two\n\\end\\\n"
    model = read_arpa(write(tmp_path / "lm", text))
    assert model.spoken_words == ["two"]
    assert math.exp(model.score(["two"])) == pytest.approx((10**-0.3 + 10**-0.9) * 10**-0.5)


def test_shares_weigh_texts_whatever_their_lengths(tmp_path):
    long = write(tmp_path / "long.txt", "ba be.\n" * 900)
    short = write(tmp_path / "short.txt", "doo day.\n" * 30)
    hybrid.language_model([long, short], tmp_path / "a.arpa", shares=[1, 3], order=2)
    model = read_arpa(tmp_path / "a.arpa")
    first = chances_after(model, [START])
    assert first[[model.index["ba"], model.index["doo"]]] == pytest.approx([0.25, 0.75], abs=0.04)
    assert first.sum() == pytest.approx(1, abs=1e-3)
    with pytest.raises(HybridError, match="each of the 2 text"):
        hybrid.language_model([long, short], tmp_path / "b.arpa", shares=[1])
