"""`Decoder` against enumeration and torchaudio, and on tables that spell known texts."""

import itertools
import pickle

import numpy as np
import pytest
import torch
import torchaudio
from support import write

import hybrid
from hybrid import Decoder, HybridError
from hybrid.language.arpa import read_arpa

LABELS = ["<pad>", "<unk>", "|", *"ABCDEFGHIJKLMNOPQRSTUVWXYZ'"]
SENTENCES = ["the cat sat on the mat", "a small dog will see the cat", "the dog sat still"]


def spelt(pieces, labels=LABELS, doubts=None, blank=0):
    """Logits with a spike and two blanks for each label. `doubts` has a likelier one at places."""
    rows = []
    for place, label in enumerate(pieces):
        spike, rest = np.zeros((2, len(labels)))
        spike[labels.index(label)] = rest[blank] = 12
        if place in (doubts or {}):
            spike[labels.index(doubts[place])] = 13
        rows += [spike, rest, rest]
    return np.array(rows, np.float32)


def said(text, **options):
    return spelt(text.upper().replace(" ", "|"), **options)


@pytest.fixture(scope="module")
def arpa(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ctc")
    hybrid.language_model(write(folder / "a.txt", ".\n".join(SENTENCES * 5)), folder / "a.arpa")
    return folder / "a.arpa"


@pytest.fixture(scope="module", params=["exact", "tree"])
def decoder(request, arpa):
    return Decoder(LABELS, "<pad>", "|", grammar=arpa, settings={"decoding.search": request.param})


@pytest.mark.parametrize("search", ["exact", "tree"])
@pytest.mark.parametrize("seed", range(4))
def test_a_wide_beam_equals_the_enumeration_of_all_paths(search, seed, tmp_path):
    labels, weight, penalty = ["-", " ", "a", "b"], 0.6, -0.5
    text = write(tmp_path / "a.txt", "a aa ab.\nb abb a.\naa aa b.\nba a.")
    hybrid.language_model(text, tmp_path / "a.arpa")
    ngrams = read_arpa(tmp_path / "a.arpa")
    logs = (2.5 * torch.randn(7, 4, generator=torch.manual_seed(seed))).log_softmax(1).numpy()
    best = {}
    for path in itertools.product(range(4), repeat=len(logs)):
        words = "".join(labels[n] for n, _ in itertools.groupby(path) if n).split()
        if set(words) <= set(ngrams.spoken_words):
            own = " ".join(words)
            best[own] = max(best.get(own, -np.inf), logs[range(len(logs)), path].sum())
    totals = {
        text: score + weight * ngrams.score(text.split()) - penalty * len(text.split())
        for text, score in best.items()
    }
    settings = {"search": search, "beam": 1e6, "unknown_share": 0}
    settings |= {"language_weight": weight, "word_penalty": penalty}
    decoder = Decoder(labels, grammar=tmp_path / "a.arpa", settings={"decoding": settings})
    found = decoder.decode(logs, nbest=4)
    expected = sorted(totals, key=totals.get, reverse=True)[:4]
    assert [one.text for one in found.alternatives] == expected
    assert found.text == decoder.decode(logs).text == expected[0]
    assert [one.score for one in found.alternatives] == pytest.approx(
        [totals[text] for text in expected], abs=2e-3
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_perfect_transcript_takes_torchaudio_s_path(seed):
    text = "A SMALL DOG WILL SEE"
    rng = np.random.default_rng(seed)
    rows = said(text).repeat(rng.integers(1, 3, 3 * len(text)), 0)
    logs = torch.from_numpy(0.5 * rows + rng.normal(size=rows.shape)).float().log_softmax(1)
    targets = torch.tensor([[LABELS.index(sign) for sign in text.replace(" ", "|")]])
    path, scores = torchaudio.functional.forced_align(logs[None], targets)
    spans = torchaudio.functional.merge_tokens(path[0], scores[0])
    words = Decoder(LABELS).align(logs, text.lower()).words
    ours = [round(phone.start / 0.02) for word in words for phone in word.phones]
    assert ours == [span.start for span in spans if span.token != 2]
    last = [span for span, after in itertools.pairwise([*spans, spans[1]]) if after.token == 2]
    assert [round(word.end / 0.02) for word in words] == [span.end for span in last]


def test_the_best_path_has_times_confidences_and_alternatives():
    result = Decoder(LABELS).decode(said("will see", doubts={6: "A"}), nbest=2)
    assert [one.text for one in result.alternatives] == ["WILL SAE", "WILL SEE"]
    timed = [(word.word, word.start, word.end) for word in result.words]
    assert timed == [("WILL", 0, 0.2), ("SAE", 0.3, 0.44)]
    assert result.words[0].confidence > 0.99 > result.words[1].confidence


def test_a_language_model_settles_a_doubt_and_an_unknown_word_is_spelt(decoder):
    result = decoder.decode(said("the cat sat on the okonkwo", doubts={5: "O"}))
    assert result.text == "THE CAT SAT ON THE OKONKWO"
    assert " ".join(word.word for word in result.words) == "THE CAT SAT ON THE OKONKWO"
    assert pickle.loads(pickle.dumps(result)) == result


def test_hot_words_change_for_each_call(decoder, tmp_path):
    table = said("the dog will see okonkwo", doubts={19: "U"})
    assert decoder.decode(table).text == "THE DOG WILL SEE OKUNKWO"
    listed = write(tmp_path / "hot.txt", "# names\nsee Okonkwo\t3\n\nZanzibar\n")
    for hotwords in ["Okonkwo", "Zanzibar"], {"Okonkwo": 2}, "okonkwo:2", listed:
        assert decoder.decode(table, hotwords=hotwords).text == "THE DOG WILL SEE OKONKWO"
    assert decoder.decode(said(SENTENCES[0]), hotwords=listed).text == SENTENCES[0].upper()
    assert decoder.decode(table).text.endswith("OKUNKWO")
    assert Decoder(LABELS, hotwords=["Okonkwo"]).decode(table).text.endswith("OKONKWO")


def test_logits_tensors_batches_and_copies_agree(decoder):
    tables = [said(text) for text in SENTENCES]
    logs = [torch.from_numpy(one).double().log_softmax(1) for one in tables]
    expected = [decoder.decode(one).text for one in logs]
    assert expected == [text.upper() for text in SENTENCES]
    padded = torch.nn.utils.rnn.pad_sequence(logs, True, torch.nan)
    copy = pickle.loads(pickle.dumps(decoder))
    for results in decoder.decode_batch(tables), copy.decode_batch(padded, list(map(len, tables))):
        assert [one.text for one in results] == expected
    assert decoder.decode(np.zeros((0, len(LABELS)))).words == ()


@pytest.mark.gpu
def test_tensors_on_a_card(decoder):
    table = torch.tensor(said(SENTENCES[0]), device="cuda", dtype=torch.bfloat16)
    assert decoder.decode_batch(table[None])[0].text == SENTENCES[0].upper()


def test_a_stream_of_rows_and_a_long_table(decoder):
    pause = said("|")[1:].repeat(45, 0)
    table = np.concatenate([part for text in SENTENCES for part in (said(f"{text} "), pause)])
    table = np.concatenate([table, said("the okonkwo")])
    results = []
    for size in 1, 37:
        stream = decoder.stream()
        given = [word for n in range(0, len(table), size) for word in stream.feed(table[n:][:size])]
        results.append(stream.finish())
        assert list(results[-1].words[: max(len(given), 17)]) == given
    assert results[0] == results[1]
    assert results[0].text == " ".join([*SENTENCES, "the okonkwo"]).upper()
    assert decoder.decode(np.concatenate([table, said(" ")] * 17)).text.count("OKONKWO") == 17


@pytest.mark.parametrize(
    ("labels", "pieces"),
    [
        (["<blk>", "▁the", "▁c", "at", "▁s", "a", "t", "▁"], ["▁the", "▁c", "at", "▁s", "at"]),
        (["[PAD]", "the", "c", "##at", "s", "##a", "##t"], ["the", "c", "##at", "s", "##at"]),
        (["", " ", *"theTcas"], "The cat sat"),
    ],
    ids=["sentencepiece", "wordpiece", "both cases"],
)
def test_other_labels(labels, pieces, arpa):
    table = spelt(pieces, labels)
    for decoder in Decoder(labels), Decoder(labels, grammar=arpa):
        assert decoder.decode(table).text == "the cat sat"
    words = Decoder(labels).align(table, "The cat, sat.").words
    assert [word.word for word in words if word.found] == ["The", "cat,", "sat."]


def test_phones_with_a_lexicon_and_a_grammar(tmp_path):
    labels = ["k", "ae", "t", "s", "<blank>"]
    lexicon = write(tmp_path / "a.dict", "cat K AE T\nsat S AE T\nkak K AE K\nkat K AE T")
    grammar = write(tmp_path / "a.gram", "#JSGF V1.0; grammar a; public <a> = kak (sat | cat);")
    table = spelt(["k", "ae", "k", "s", "ae", "t"], labels, {3: "k"}, blank=-1)
    assert Decoder(labels, grammar=grammar, lexicon=lexicon).decode(table).text == "kak cat"
    decoder = Decoder(labels, -1, grammar=grammar, lexicon=lexicon, hotwords=["sat"])
    assert decoder.decode(table).text == "kak sat"
    assert Decoder(labels, lexicon=lexicon).decode(table).text == "kak cat"
    assert Decoder(labels).decode(table).text == "k ae k k ae t"


def test_a_rough_transcript_leaves_a_gap_and_words_that_are_not_found():
    table = said("the cat sat on the mat nobody wrote these many words down the dog sat still")
    text = "The cat sat on the mat. The dog sat still, quite unlike anyone who jumped."
    result = Decoder(LABELS).align(table, text)
    assert [word.found for word in result.words] == [True] * 10 + [False] * 5
    assert result.words[6].start == pytest.approx(58 * 0.06)
    assert [(round(gap.start, 1), round(gap.end, 1)) for gap in result.gaps] == [(1.4, 3.4)]


def test_tuning_finds_a_weight_that_mends_the_errors(arpa):
    tables = [said(SENTENCES[0], doubts={4: "M"}), said(SENTENCES[0], doubts={8: "C"})]
    decoder = Decoder(LABELS, grammar=arpa, settings={"decoding.language_weight": 0.05})
    assert [one.text for one in decoder.decode_batch(tables)] != [SENTENCES[0].upper()] * 2
    tuned = decoder.tune(tables, SENTENCES[:1] * 2)
    assert [one.text for one in tuned.decode_batch(tables)] == [SENTENCES[0].upper()] * 2
    assert tuned.settings["decoding.language_weight"] > 0.05
    assert decoder.settings["decoding.language_weight"] == 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: torch.tensor(table).softmax(1), "probabilities"),
        (lambda table: table.T, "transposed"),
        (lambda table: table[:, 1:], "29 columns for 30 labels"),
        (lambda table: np.where(table > 0, np.nan, table), "NaN"),
        (lambda table: np.stack([table] * 2), "decode_batch"),
    ],
    ids=["probabilities", "transposed", "count", "nan", "batch"],
)
def test_a_bad_table_is_named(change, message):
    with pytest.raises(HybridError, match=message):
        Decoder(LABELS).decode(change(said("cat")))


def test_bad_labels_texts_and_hot_words_are_named():
    with pytest.raises(HybridError, match="blank '<pad>' is not among"):
        Decoder(LABELS[1:], blank="<pad>")
    with pytest.raises(HybridError, match="word break"):
        Decoder(LABELS, word_break=" ")
    with pytest.raises(HybridError, match="cannot spell кот"):
        Decoder(LABELS).align(said("cat"), "кот")
    with pytest.raises(HybridError, match="cannot spell кот"):
        Decoder(LABELS, hotwords=["кот"])
    with pytest.raises(HybridError, match="weight above 0"):
        Decoder(LABELS, hotwords={"cat": -1})
