"""Hot words and spelling with our own models, and a CTC model as a recogniser."""

import json

import pytest
import soundfile
from support import QUICK, need_hub, say, write

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.data import synthetic

NETWORK = "facebook/wav2vec2-base-960h"


@pytest.mark.parametrize("search", ["exact", "tree"])
def test_a_hot_word_that_the_grammar_lacks_is_heard_only_where_it_is_said(phones, tmp_path, search):
    hybrid.language_model(write(tmp_path / "a.txt", "One two six.\nSix two one."), tmp_path / "lm")
    model = phones.configure(grammar=tmp_path / "lm", settings={"decoding.search": search})
    samples = say("one five two").samples
    assert "five" not in model.recognize(samples, 8000).text
    assert model.recognize(samples, 8000, hotwords=["Five"]).text == "one Five two"
    assert model.recognize(say("six two").samples, 8000, hotwords=["five"]).text == "six two"
    stream = model.configure(hotwords=["five two"]).stream(8000)
    stream.feed(samples)
    assert stream.finish().text == "one five two"


def test_the_commands_take_hot_words(run, model_file, tmp_path):
    soundfile.write(tmp_path / "a.wav", say("six").samples, 8000)
    command = "recognize", model_file("gmm"), tmp_path / "a.wav"
    assert run(*command, "--hotword", "nine").out == "six\n"
    assert run(*command, "--hotwords", write(tmp_path / "hot.txt", "SIX:50\n")).out == "SIX\n"
    assert "unknown words: okonkwo" in run(*command, "--hotword", "Okonkwo").err


def test_a_model_of_letters_spells_a_word_that_it_has_never_met(tmp_path):
    letters = {"a": "AA", "i": "IY", "u": "UW", "n": "N", "s": "S", "t": "T", "r": "R"}
    words = ["sana", "tiru", "nusi", "rati", "suta", "niru", "tanu", "risa", "usin", "atur"]

    def spoken(text, voice):
        phones = [" ".join(map(letters.get, word)) for word in text.split()]
        return synthetic.speak(phones, voice).samples, 8000

    texts = [" ".join(words[(n + step) % 10] for step in (0, 3, 4)) for n in range(10)]
    hybrid.language_model(write(tmp_path / "a.txt", ".\n".join(texts)), tmp_path / "lm")
    rows = [(spoken(text, voice), text) for text in texts for voice in range(5)]
    options = {"emission": "gmm", "lexicon": "letters", "grammar": tmp_path / "lm"}
    model = hybrid.train(rows, settings=QUICK | {"units.context": "none"}, **options)
    sound = spoken("sana surati tiru", 20)
    closed, spelling = (model.configure(settings={"decoding.unknown_share": n}) for n in (0, 0.1))
    assert "surati" not in closed.recognize(*sound).text
    assert spelling.recognize(*sound).text == "sana surati tiru"


def test_a_hub_s_ctc_model_recognises_aligns_and_is_described(shared, run, tmp_path):
    need_hub(NETWORK)
    clip = hybrid.read_corpus(shared / "corpora" / "arctic" / "all.csv")[2]
    model = Recognizer.load(NETWORK)
    assert hybrid.words_of(model.recognize(clip).text) == hybrid.words_of(clip.text)
    ours, theirs = (one.align(clip, clip.text).words for one in (model, Recognizer.load("english")))
    assert [word.start for word in ours] == pytest.approx([word.start for word in theirs], abs=0.1)
    assert json.loads(run("info", NETWORK, "--json").out)["emission"] == "ctc"
    with pytest.raises(HybridError, match="stays in its own folder"):
        model.save(tmp_path / "model")


def test_an_encoder_is_no_model(tmp_path):
    write(tmp_path / "config.json", '{"model_type": "whisper"}')
    with pytest.raises(HybridError, match=r"no CTC head.*--encoder"):
        Recognizer.load(tmp_path)
