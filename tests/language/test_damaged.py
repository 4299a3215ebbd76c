"""Files that benchmarks/fuzz.py has found to end in a traceback, a hang or an overflow."""

import pytest
from support import write

from hybrid import HybridError
from hybrid.language import dictionaries


@pytest.mark.parametrize("weight", ["9" * 400, "0." + "0" * 320 + "1"], ids=["huge", "tiny"])
def test_a_weight_past_a_float_s_range(weight, phones, tmp_path):
    text = f"#JSGF V1.0; grammar a; public <a> = /2e9/ one | /{weight}/ two;"
    with pytest.raises(HybridError, match="is not a weight"):
        phones.configure(grammar=write(tmp_path / "a.gram", text))


def test_an_impossible_arpa_weight(phones, tmp_path):
    lines = ["\\data\\", "ngram 1=3", "\\1-grams:", "-99 <s>", "-1 </s>", "999 one", "\\end\\"]
    with pytest.raises(HybridError, match="line 6"):
        phones.configure(grammar=write(tmp_path / "a.arpa", "\n".join(lines)))


def test_a_unit_of_very_many_digits():
    unit = "9" * 300_000 + "x"  # which a backtracking pattern would take hours over
    assert dictionaries.parse([(1, f"one {unit} N")], "a.dict", None) == [("one", (unit, "N"))]
