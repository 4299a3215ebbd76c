"""Each family's layers give what transformers itself gives, and bad encoders are refused."""

import json

import numpy as np
import pytest
import torch
import transformers
from support import tiny_encoder, write
from torch.testing import assert_close

from hybrid import HybridError
from hybrid.emissions.unfrozen import TopLayers
from hybrid.encoders import loading
from hybrid.encoders.families import Whisper
from hybrid.features import encoder as front_ends
from hybrid.settings import Encoder, Settings

KINDS = {
    "wav2vec2": ("wav2vec2", {}),
    "xls-r": ("wav2vec2", {"do_stable_layer_norm": True, "feat_extract_norm": "layer"}),
    "mms": ("wav2vec2", {"do_stable_layer_norm": True, "adapter_attn_dim": 4}),
    "hubert": ("hubert", {}),
    "wavlm": ("wavlm", {}),
    "w2v-bert": ("wav2vec2-bert", {}),
    "whisper": ("whisper", {}),
}


def noise(seconds, seed=0):
    return torch.randn(round(16000 * seconds), generator=torch.Generator().manual_seed(seed))


def front_end(folder, **encoder):
    settings = Settings().updated({"features": {"kind": "encoder", "sample_rate": 16000}})
    found = loading.resolved(Encoder(name=str(folder), **encoder))
    return front_ends.new_front_end(settings.model_copy(update={"encoder": found}), 32)


@pytest.mark.parametrize("name", KINDS)
def test_a_layer_equals_transformers_own_and_so_do_unfrozen_ones(name, tmp_path):
    kind, changes = KINDS[name]
    model, samples = tiny_encoder(kind, **changes), noise(30 if kind == "whisper" else 1)[None]
    model.save_pretrained(tmp_path)
    inputs = samples
    if kind == "whisper":
        extractor, model = transformers.WhisperFeatureExtractor(), model.encoder
        inputs = extractor(samples.numpy() * Whisper.LEVEL, sampling_rate=16000).input_features
    elif kind == "wav2vec2-bert":
        extractor = transformers.SeamlessM4TFeatureExtractor()
        inputs = extractor(samples[0].numpy(), sampling_rate=16000).input_features
    with torch.no_grad():
        theirs = model(
            torch.as_tensor(np.stack(list(inputs))), output_hidden_states=True
        ).hidden_states
        settings = loading.resolved(Encoder(name=str(tmp_path), layer=2, unfreeze=1))
        backbone = loading.all_layers(settings, loading.CPU)
        assert len(backbone.layers) == 2
        assert_close(backbone.encode(samples), theirs[2], atol=1e-3, rtol=1e-3)
        below = loading.frozen_layers(settings, loading.CPU).encode(samples)
        above = TopLayers(settings)(below.repeat_interleave(2, 1))[:, ::2]
    assert_close(above, torch.nn.functional.layer_norm(theirs[2], [32]), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("kind", ["wav2vec2", "wav2vec2-bert", "whisper"])
def test_frames_depend_on_neither_company_nor_level_nor_blocks(kind, tmp_path, monkeypatch):
    tiny_encoder(kind).save_pretrained(tmp_path)
    monkeypatch.setattr(front_ends, "WINDOW_SAMPLES", 32000)
    monkeypatch.setattr(front_ends, "MARGIN_SAMPLES", 6400)
    own = front_end(tmp_path)
    clips = [
        noise(seconds, seed) for seed, seconds in enumerate([0.026, 0.61, 0.9, 2, 2.01, 5.555])
    ]
    for clip, frames in zip(clips, own.analyze_each(clips), strict=True):
        assert len(frames) == (len(clip) - 400) // 160 + 1
        in_blocks = torch.cat(own.analysis_windows(False).feed((clip / 100).split(7001), True))
        assert_close(in_blocks, frames, atol=2e-2, rtol=1e-2)


def test_windows_keep_every_frame_in_its_place(tmp_path, monkeypatch):
    tiny_encoder().save_pretrained(tmp_path)
    monkeypatch.setattr(front_ends, "WINDOW_SAMPLES", 32000)
    monkeypatch.setattr(front_ends, "MARGIN_SAMPLES", 6400)
    own, samples = front_end(tmp_path), noise(6)
    samples[64000:72000] = 0
    is_silent = own.is_digital_silence(own.analyze(samples)[None])[0]
    assert is_silent.nonzero()[[0, -1], 0].tolist() == [400, 447]


def test_bad_encoders_are_refused_with_the_fix(tmp_path, monkeypatch):
    def refusal(name, **settings):
        with pytest.raises(HybridError) as raised:
            loading.load(loading.resolved(Encoder(name=str(name), **settings)), 1)
        return str(raised.value)

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert "hf download nobody/nothing" in refusal("nobody/nothing")
    assert "no folder" in refusal(tmp_path / "missing")
    config = write(tmp_path / "config.json", json.dumps({"model_type": "bert"}))
    write(tmp_path / "pytorch_model.bin", "a pickle")
    assert "no safetensors file" in refusal(tmp_path)
    write(tmp_path / "model.safetensors", "damaged")
    assert "no speech encoder" in refusal(tmp_path)
    tiny_encoder().config.save_pretrained(tmp_path)
    assert "cannot load the encoder" in refusal(tmp_path)
    tiny_encoder("whisper").save_pretrained(tmp_path)
    tiny_encoder().config.save_pretrained(tmp_path)
    assert "lacks weights" in refusal(tmp_path)
    tiny_encoder().save_pretrained(tmp_path)
    assert "has 3 layers" in refusal(tmp_path, layer=4)
    digest = loading.resolved(Encoder(name=str(tmp_path))).digest
    tiny_encoder(seed=1).save_pretrained(tmp_path)
    assert "digest has changed" in refusal(tmp_path, digest=digest)
    write(tmp_path / "own.py", "raise SystemExit('remote code ran')")
    write(config, json.dumps(json.loads(config.read_text()) | {"auto_map": {"AutoModel": "own.M"}}))
    assert len(loading.load(loading.resolved(Encoder(name=str(tmp_path))), 1).layers) == 1
