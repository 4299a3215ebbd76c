import math

import pytest
from support import QUICK, SENTENCES, rows_of, say, write

import hybrid
from hybrid.language import variants
from hybrid.language.lexicon import Lexicon

WEAK, STRONG = ("AH",), ("EY",)
LEXICON = Lexicon({"a": [WEAK, STRONG], "oh": [("OW",)], "or": [("ER",), ("AO", "R")]})


def test_a_rare_way_costs_its_odds_and_other_words_cost_nothing():
    found = variants.estimated({("a", WEAK): 99, ("a", STRONG): 9, ("oh", ("OW",)): 5}, LEXICON, {})
    assert found == {"a": {WEAK: 0, STRONG: pytest.approx(math.log(0.1), abs=1e-3)}}


@pytest.mark.parametrize(("times", "commonest"), [(3, WEAK), (100, STRONG)])
def test_only_much_new_speech_overturns_an_earlier_estimate(times, commonest):
    earlier = {"a": {WEAK: 0, STRONG: -3}, "or": {("ER",): 0, ("AO", "R"): -1}}
    found = variants.estimated({("a", STRONG): times}, LEXICON, earlier)
    assert max(found["a"], key=found["a"].get) == commonest
    assert found["or"] == earlier["or"]


@pytest.fixture(scope="module")
def model(sentences, tmp_path_factory):
    """Its lexicon lets "nine" sound like "two", as it never does in training."""
    folder, lines = tmp_path_factory.mktemp("variants"), sentences.lexicon.read_text()
    two = next(line for line in lines.splitlines(True) if line.startswith("two "))
    lexicon = write(folder / "dict", lines + two.replace("two", "nine"))
    text = write(folder / "text", ".\n".join([*SENTENCES, *["one nine"] * 3]))
    hybrid.language_model(text, folder / "lm.arpa")
    options = {"emission": "gmm", "lexicon": lexicon, "grammar": folder / "lm.arpa"}
    settings = QUICK | {"decoding.language_weight": 8}
    hybrid.train(sentences.train, folder / "model", settings=settings, **options)
    return hybrid.Recognizer.load(folder / "model")


@pytest.mark.parametrize("search", ["exact", "tree"])
def test_an_unheard_pronunciation_loses_until_the_user_gives_it(model, search, tmp_path):
    model, samples = model.configure(settings={"decoding.search": search}), say("one two").samples
    assert model.recognize(samples, 8000).text == "one two"
    own = write(tmp_path / "dict", f"nine {hybrid.data.synthetic.DIGITS['two']}\n")
    assert model.configure(lexicon=own).recognize(samples, 8000).text == "one nine"


def test_fine_tuning_learns_how_its_speakers_say_a_word(model):
    rows = [(audio, "one nine", who) for audio, _, who in rows_of(["one two"], range(10), takes=2)]
    tuned = hybrid.finetune(model, rows, settings={"decoding.text_share": 1e-6})
    assert tuned.recognize(say("one two").samples, 8000).text == "one nine"
