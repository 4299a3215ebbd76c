import math
import re

import numpy as np
import pytest
from support import sentence_scores

from hybrid import HybridError
from hybrid.language.jsgf import parse_jsgf, read_jsgf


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


def test_the_header_s_encoding_and_qualified_rules(tmp_path):
    text = "#JSGF V1.0 ISO8859-2 pl;\ngrammar shop.till;\n<n> = koń;"
    text += "public <s> = <till.n> <shop.till.n>;"
    (tmp_path / "g").write_bytes(text.encode("iso8859-2"))
    assert read_jsgf(tmp_path / "g").words == ["koń"]
    with pytest.raises(HybridError, match="accepts nothing"):
        parse_jsgf("public <s> = one <VOID>;", "g")
