"""Another recogniser's text, checked against the sound."""

import numpy as np
import pytest
import soundfile
import torch
import transformers
from support import need_hub, write

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.decoding import proposals
from hybrid.decoding.choice import decoder_for, with_hotwords
from hybrid.encoders import loading, on_cpu
from hybrid.recognition import proposing

WHISPER = "openai/whisper-base.en"
SAID = "for the twentieth time that evening the two men shook hands"


@pytest.fixture(scope="module")
def sentence(shared):
    return soundfile.read(next(shared.glob("corpora/arctic/**/arctic_a0003.*")), dtype="float32")


@pytest.fixture(scope="module")
def large():
    need_hub(WHISPER)
    return Recognizer.load("english-large", "cpu")


@pytest.fixture(scope="module")
def check(english, sentence):
    scores, plain = english.scores(*sentence), decoder_for(english._model)

    def checked(text, hotwords=None, penalty=1.0):
        decoder = with_hotwords(plain, hotwords or {})
        (path,) = decoder.weighted(plain.language_weight, penalty).search(
            scores[None], torch.tensor([len(scores)])
        )
        return proposals.checked(decoder, path, scores, [(word, -0.02) for word in text.split()])

    return checked


@pytest.mark.parametrize(
    "proposed",
    [
        "For the 20th time that evening, the two men shook hands.",
        "For the twentieth time that evening the 2 men shook hands" + " and shook hands" * 9,
        f"Thank you for watching, and please subscribe to our channel. {SAID}",
        "For the twentieth time",
        "Subtitles by the community of volunteers",
        "",
    ],
    ids=["written", "looping", "invented", "cut short", "unrelated", "empty"],
)
def test_only_what_was_said_gets_through(check, proposed):
    assert " ".join(check(proposed).words) == SAID


def test_a_proposal_mends_a_poor_search_and_its_words_are_less_sure(check):
    poor, mended = check("", penalty=60.0), check(SAID, penalty=60.0)
    assert len(poor.words) < len(mended.words)
    assert " ".join(mended.words) == SAID
    assert mended.chances.min() < check(SAID).chances.min()


def test_numbers_are_read_as_the_search_heard_them():
    proposed = [(word, 0.0) for word in "In 2005, on the 3rd of May, $1.5 million.".split()]  # noqa: SIM905
    heard = "in two thousand and five on the third of may"
    found = " ".join(word for word, _ in proposals._spoken(proposed, heard.split()))
    assert found == f"{heard} one point five million dollars"


def test_a_hot_word_stays(check):
    assert "Twentiuth" in check(SAID, {("Twentiuth",): 1e6}).words


def test_the_large_model_checks_whisper_in_a_long_file_and_in_a_short_one(
    large, sentence, monkeypatch
):
    samples, rate = sentence
    asked, texts = [], proposing.proposals_for
    monkeypatch.setattr(
        proposing, "proposals_for", lambda model, clips: asked.extend(clips) or texts(model, clips)
    )
    short = large.recognize(samples, rate, nbest=2)
    assert short.text == short.alternatives[0].text == SAID
    period = 12 * rate
    long = large.recognize(np.tile(np.pad(samples, (0, period - len(samples))), 4), rate)
    assert long.text == " ".join([SAID] * 4)
    assert len(asked) == 2
    assert max(map(len, asked)) <= 30 * rate
    starts = np.reshape([word.start for word in long.words], (4, -1)) - 12 * np.arange(4)[:, None]
    np.testing.assert_allclose(
        starts[:, 1:], [[one.start for one in short.words[1:]]] * 4, atol=0.1
    )


def test_noise_and_a_grammar_get_no_proposal(large, sentence, tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "with_text_decoder", None)
    assert large.recognize(np.random.default_rng(0).normal(0, 0.1, 48_000), 16000).text == ""
    grammar = write(tmp_path / "g.jsgf", f"#JSGF V1.0; grammar g; public <s> = {SAID} | yes;")
    assert large.configure(grammar=grammar).recognize(*sentence).text == SAID


def test_the_text_is_that_of_transformers(large, sentence):
    ours = loading.with_text_decoder(large._model.settings.encoder, torch.device("cpu"))
    samples = torch.from_numpy(sentence[0])
    found = ours.texts([samples[:24_000], samples])  # the first ends sooner, and leaves the batch
    peer = transformers.pipeline("automatic-speech-recognition", WHISPER, device="cpu")
    expected = peer(sentence[0], generate_kwargs={"num_beams": 1})["text"]
    assert hybrid.words_of(" ".join(text for text, _ in found[1])) == hybrid.words_of(expected)
    assert 2 < len(found[0]) < len(found[1])


@pytest.mark.parametrize("queries", [1, 300])
def test_attention_in_blocks_equals_torch_s(queries):
    draws = torch.Generator().manual_seed(0)
    parts = [torch.randn(2, 3, n, 8, generator=draws).bfloat16() / 2 for n in (queries, 40, 40)]
    layer = type("Layer", (), {"is_causal": False})
    expected = torch.nn.functional.scaled_dot_product_attention(*parts, scale=1.0)
    found = on_cpu.attention(layer, *parts, None)[0]
    torch.testing.assert_close(found, expected.transpose(1, 2), atol=0.01, rtol=0.02)


def test_offline_it_says_what_to_download(monkeypatch):
    def offline(*_, **__):
        raise OSError("offline")

    monkeypatch.setattr("huggingface_hub.snapshot_download", offline)
    with pytest.raises(HybridError, match=rf"hf download {WHISPER} .*`english` needs nothing"):
        Recognizer.load("english-large")


def test_a_model_without_whisper_refuses_proposals(english):
    with pytest.raises(HybridError, match="needs a model on Whisper"):
        english.configure(settings={"decoding.proposals": True})
