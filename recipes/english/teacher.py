"""Whisper's transcripts of recordings that have none."""

import csv
from concurrent.futures import ThreadPoolExecutor

import soundfile
import torch
import torchaudio
from transformers import WhisperForConditionalGeneration, WhisperProcessor

RATE = 16000
BATCH = {"cpu": 8, "cuda": 256}
MOST_TOKENS = 48  # more than a sentence of Common Voice has
LEAST_CHANCE = 0.7  # of a token, as a geometric mean
LEAST_WORDS = 3


def samples_of(path):
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    return torchaudio.functional.resample(torch.from_numpy(samples.mean(1)), rate, RATE).numpy()


@torch.no_grad()
def transcripts(teacher, paths):
    """Each recording's text, and how sure the teacher is of it. It must know English alone."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    dtype = torch.float16 if device == "cuda" else torch.float32
    processor = WhisperProcessor.from_pretrained(teacher)
    model = WhisperForConditionalGeneration.from_pretrained(teacher, dtype=dtype).to(device)
    tokenizer = processor.tokenizer
    prompt = torch.tensor(tokenizer.prefix_tokens, device=device)

    def bands_of(batch):
        clips = list(map(samples_of, batch))
        found = processor(clips, sampling_rate=RATE, return_tensors="pt", device=device)
        return found.input_features.to(device, dtype)

    size = BATCH[device]
    batches = [paths[first : first + size] for first in range(0, len(paths), size)]
    with ThreadPoolExecutor(4) as pool:
        for first in range(0, len(batches), 4):
            for bands in pool.map(bands_of, batches[first : first + 4]):
                heard = model.get_encoder()(bands)
                tokens = model.generate(encoder_outputs=heard, max_new_tokens=MOST_TOKENS)
                before = torch.cat([prompt.expand(len(tokens), -1), tokens[:, :-1]], 1)
                logits = model(encoder_outputs=heard, decoder_input_ids=before).logits
                logs = logits[:, len(prompt) - 1 :].log_softmax(2).gather(2, tokens[..., None])
                is_text = tokens < tokenizer.eos_token_id
                chances = ((logs[..., 0] * is_text).sum(1) / is_text.sum(1)).exp()
                texts = tokenizer.batch_decode(tokens, skip_special_tokens=True)
                yield from zip(texts, chances.tolist(), strict=True)


def write_labels(teacher, paths, out):
    """A manifest of the recordings that the teacher is sure of."""
    rows = [
        (path, text.strip())
        for path, (text, chance) in zip(paths, transcripts(teacher, paths), strict=True)
        if chance >= LEAST_CHANCE and len(text.split()) >= LEAST_WORDS
    ]
    with out.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("path", "text"), *rows])
