"""Language files past a limit are refused before the work that they ask for."""

import pytest
from support import write

from hybrid import HybridError, limits
from hybrid.graph import compiler
from hybrid.language import jsgf
from hybrid.language.arpa import read_arpa


@pytest.mark.parametrize("text", ["ngram 17=1", "ngram 100=1", "ngram 1=1\n\\17-grams:"])
def test_an_order_past_the_limit(tmp_path, text):
    with pytest.raises(HybridError, match="limit is 16"):
        read_arpa(write(tmp_path / "a.arpa", f"\\data\\\n{text}\n\\end\\\n"))


def test_words_in_quotes_count_towards_a_grammar_s_size(monkeypatch):
    monkeypatch.delattr(jsgf._Builder, "build")
    text = f'<a> = "{"one " * 1000}"; <b> = {"<a> " * 300}; public <c> = {"<b> " * 300};'
    with pytest.raises(HybridError, match="expands past"):
        jsgf.parse_jsgf(text, "g")


def test_many_phrases_are_counted_and_not_built(phones, tmp_path, monkeypatch):
    grammar = write(tmp_path / "g", f"public <a> = {' | '.join(['one two six'] * 4000)};")
    monkeypatch.setattr(limits, "GRAPH_STATES", 100_000)
    monkeypatch.delattr(compiler.Builder, "add_word")
    with pytest.raises(HybridError, match="passes 100,000 states"):
        phones.configure(grammar=grammar).graph()
