"""Text, lexicons, grammars and tying, and the graphs that they compile to."""

import itertools
import math
import re

import numpy as np
import pytest
import torch

from hybrid import HybridError, forward, viterbi
from hybrid.graph.compiler import Compiler
from hybrid.graph.tying import tie_states
from hybrid.graph.units import SILENCE, Units
from hybrid.language.arpa import parse_arpa
from hybrid.language.grammar import transcript, word_loop
from hybrid.language.jsgf import parse_jsgf
from hybrid.language.lexicon import Lexicon, read_lexicons
from hybrid.language.text import words_of

ARPA = r"""Any text may come first.
\data\
ngram 1=5
\1-grams:
-99 <s> -0.3
-0.9 </s>
-0.5 A -0.2
-0.6 b -0.4
-0.7 c
\2-grams:
-0.1 <s> a
-0.2 a b
-0.3 b </s>
\end\
"""


def sentence_scores(grammar):
    """The score of each sentence of up to four words, through the compiled graph."""
    units = Units(list("abc"), [2, 2, 2])
    graph = Compiler(units, Lexicon(fallback="letters")).compile(grammar).graph
    found = {}
    for size in range(1, 5):
        texts = list(itertools.product(range(3), repeat=size))
        columns = (2 * torch.tensor(texts)[..., None] + torch.arange(2)).flatten(1)
        scores = viterbi(
            torch.nn.functional.one_hot(columns, 6).double().log(), graph
        ).score.tolist()
        found |= {
            "".join("abc"[word] for word in text): score
            for text, score in zip(texts, scores, strict=True)
        }
    return found


@pytest.mark.parametrize(
    ("rules", "pattern"),
    [
        ("public <s> = a [b] c | c+;", "ab?c|c+"),
        ('grammar g.h; <x> = (a | b) {tag}; /* note */ public <s> = <x>* "c a"; // end', "[ab]*ca"),
        ("public <s> = a <s> | b; public <t> = c <NULL> | a <VOID>;", "a*b|c"),
        ("public <s> = ([a]* [b]*)* c [a | b | c];", "[ab]*c[abc]?"),
        ("public <s> = (a | b | c | a a)+ (a | b | c | b b) (a | b | c | c c);", "[abc]{3,}"),
    ],
)
def test_jsgf_accepts_what_a_regular_expression_does(rules, pattern):
    for text, score in sentence_scores(parse_jsgf("#JSGF V1.0;\n" + rules, "g")).items():
        assert (score > -math.inf) == bool(re.fullmatch(pattern, text)), text


def test_jsgf_weights():
    scores = sentence_scores(parse_jsgf("public <s> = /3/ a | /1/ b;", "g"))
    assert np.exp([scores["a"], scores["b"]]) == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("public <s> = a;\n<t> = (b;", r"line 2: expected '\)'"),
        ("\n\npublic <s> = <t>;", "line 3: <t> is not defined"),
        ("public <s> = <s> a | b;", "line 1: <s> refers to itself"),
        ("public <s> = /x/ a;", "not a weight"),
        ("<s> = a;", "no public rule"),
        ("public <s> = " + "(" * 5000 + "a" + ")" * 5000 + ";", "nested more than"),
        (
            "public <r0> = a;" + "".join(f"public <r{n + 1}> = <r{n}> <r{n}>;" for n in range(40)),
            "expands past",
        ),
    ],
    ids=range(7),
)
def test_grammar_errors_give_their_line(text, message):
    with pytest.raises(HybridError, match=message):
        parse_jsgf(text, "g")


def test_arpa_equals_the_backoff_formula(caplog):
    unigrams, backoffs = (
        {"a": -0.5, "b": -0.6, "c": -0.7, "$": -0.9},
        {"^": -0.3, "a": -0.2, "b": -0.4, "c": 0},
    )
    bigrams = {("^", "a"): -0.1, ("a", "b"): -0.2, ("b", "$"): -0.3}
    trigram = ARPA.replace("\\end\\", "\\3-grams:\n-0.1 a b c\n\\end\\")
    for text, score in sentence_scores(parse_arpa(trigram, "lm", lambda word: True)).items():
        expected = sum(
            bigrams.get(pair, backoffs[pair[0]] + unigrams[pair[1]])
            for pair in itertools.pairwise(f"^{text}$")
        )
        assert score == pytest.approx(expected * math.log(10))
    assert "3-gram" in caplog.text
    with pytest.raises(HybridError, match="line 8"):
        parse_arpa(ARPA.replace("-0.6 b", "b"), "lm", lambda word: True)


def test_a_loop_grows_linearly():
    compiler = Compiler(
        Units([SILENCE, *"0123456789"], [1] + [3] * 10), Lexicon(fallback="letters")
    )
    small, large = (
        compiler.compile(word_loop([f"{n:04}" for n in range(count)])).graph
        for count in (100, 1000)
    )
    assert large.num_arcs <= 10 * small.num_arcs


@pytest.mark.parametrize("topology", ["linear", "skip", "ergodic"])
@pytest.mark.parametrize("silence", [1, 2])
def test_a_transcripts_paths_of_all_lengths_sum_to_one(topology, silence):
    units = Units([SILENCE, "a", "b"], [silence, 3, 1], topology)
    compiled = Compiler(units, Lexicon(fallback="letters")).compile(transcript(["ab", "b", "b"]))
    graph = compiled.weighted(units.even_transitions())
    totals = forward(torch.zeros(300, 300, 6).double(), graph, torch.arange(1, 301))
    assert totals.logsumexp(0).item() == pytest.approx(0, abs=1e-6)


def test_lexicon_styles_agree(tmp_path):
    styles = [
        ";;; CMU\nREAD  R IY1 D\nREAD(2)  R EH1 D # past\nIT'S  IH1 T S\n",
        "<eps> SIL\n!SIL SIL\nread 0.5 R IY D\nread 0.5 R EH D\nit’s 1.0 IH T S\n",
        "READ [read] R IY D sp\nREAD [read] 0.3 R EH D sp\nIT'S IH T S sp\nSENT-END [] sil\n",
    ]
    for style in styles:
        (tmp_path / "lexicon").write_text(style)
        assert read_lexicons([tmp_path / "lexicon"]).entries == {
            "read": [("R", "IY", "D"), ("R", "EH", "D")],
            "it's": [("IH", "T", "S")],
        }
    (tmp_path / "lexicon").write_text("妈 m a1\n马 m a3\n")
    assert read_lexicons([tmp_path / "lexicon"]).lookup("马") == [("m", "a3")]
    assert read_lexicons(["cmudict"]).lookup("six's") == [("S", "IH", "K", "S", "IH", "Z")]
    assert read_lexicons(["cmudict"]).lookup("two-nine") == [("T", "UW", "N", "AY", "N")]


def test_text_is_normalised():
    assert words_of("“It’s CAFE\u0301, Tom—NA; 007 (null)… 3.5 x-ray!”") == (
        "it's",
        "café",
        "tom",
        "na",
        "007",
        "null",
        "3.5",
        "x-ray",
    )
    assert words_of("<s> ПРИВЕТ हिन्दी 你好。</s>".replace("。", "。 ")) == (
        "привет",
        "हिन्दी",
        "你好",
    )


def test_tying_generalises_to_a_context_never_seen():
    """Units 1 and 2 sound alike and colour unit 0 alike; 3 and 4 are the other kind."""

    def row(mean):
        return 500 * np.array([1, mean, mean**2 + 1])

    contexts = [[unit, -1, -1] for unit in range(1, 5)] + [[0, 1, -1], [0, 3, -1]]
    statistics = np.array([row(mean) for mean in (5, 5.1, -5, -5.1, 2, -2)])
    units = tie_states(Units(list("vabcd"), [1] * 5), np.array(contexts), statistics, 99, 100)
    columns = units.columns(np.zeros(4, int), np.array([[left, -1] for left in range(1, 5)]))
    assert columns[0] == columns[1] != columns[2] == columns[3]
    assert len(units.state_of_column) == 6
