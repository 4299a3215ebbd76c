"""Hot words and spelling with our own models, and a CTC model as a recogniser."""

import json

import pytest
import soundfile
from support import QUICK, made_up_sentences, need_hub, say, say_letters, write, write_elan_corpus

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.language.lexicon import Lexicon
from hybrid.language.spelling import tokens_of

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
    words = ["sana", "tiru", "nusi", "rati", "suta", "niru", "tanu", "risa", "usin", "atur"]

    def spoken(text, voice):
        return say_letters(text, voice).samples, 8000

    texts = [" ".join(words[(n + step) % 10] for step in (0, 3, 4)) for n in range(10)]
    hybrid.language_model(write(tmp_path / "a.txt", ".\n".join(texts)), tmp_path / "lm")
    rows = [(spoken(text, voice), text) for text in texts for voice in range(5)]
    options = {"emission": "gmm", "lexicon": "letters", "grammar": tmp_path / "lm"}
    model = hybrid.train(rows, settings=QUICK | {"units.context": "none"}, **options)
    sound = spoken("sana surati tiru", 20)
    closed, spelling = (model.configure(settings={"decoding.unknown_share": n}) for n in (0, 0.1))
    assert "surati" not in closed.recognize(*sound).text
    assert spelling.recognize(*sound).text == "sana surati tiru"


def test_a_new_language_gets_a_model_over_its_letters(tmp_path):
    rules = write(tmp_path / "a.rules", "\u0301 -")
    field = write_elan_corpus(tmp_path / "field", made_up_sentences(120))
    settings = QUICK | {"units.context": "none"}
    hybrid.train(field, tmp_path / "m", emission="gmm", lexicon=rules, settings=settings)
    model = Recognizer.load(tmp_path / "m")
    assert "cer" in model.records[0]["held_out"]
    rows = [((say_letters(text).samples, 8000), text) for text in made_up_sentences(8, seed=1)]
    assert hybrid.evaluate(model, rows).cer < 0.3  # two letters sound alike
    sound = say_letters("na risutinu").samples
    result = model.recognize(sound, 8000, nbest=2)
    assert result.text.replace(" ", "") == "narisutinu"
    assert result.alternatives[0].text == result.text
    assert all(0 < word.confidence < 1 for word in result.words)
    stream = model.stream(8000)
    stream.feed(sound)
    assert stream.finish().text.replace(" ", "") == "narisutinu"
    text = write(tmp_path / "a.txt", "Na rísutinu.\n" * 9)
    assert model.configure(text=text).recognize(sound, 8000).text == "na rísutinu"
    assert model.recognize(sound, 8000, hotwords=["Risútinu"]).text == "na Risútinu"


@pytest.mark.parametrize(
    ("word", "rules", "tokens"),
    [
        ("ɔ́ŋa", {}, ["ɔ", "́", "ŋ", "a "]),
        ("tsha'a", {"tsh": ("C",)}, ["tsh", "a'", "a "]),
        ("straße", {}, [*"straß", "e "]),
        ("می\u200cرم", {}, ["م", "ی\u200c", "ر", "م "]),
    ],
)
def test_a_word_is_spelt_in_parts_that_have_units(word, rules, tokens):
    assert tokens_of(word, Lexicon(fallback="letters", rules=rules)) == tokens


def test_a_text_in_another_language_is_told_from_another_recording_s(english, shared, caplog):
    one, other = hybrid.read_corpus(shared / "corpora" / "arctic" / "all.csv")[:2]

    def foreign(text):
        return text.translate(str.maketrans("aeiou", "áéíóú"))

    assert all(word.found for word in english.align(one, foreign(one.text)).words)
    assert "do not match" not in caplog.text
    english.align(one, foreign(other.text))
    assert "do not match" in caplog.text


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
