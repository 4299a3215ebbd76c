"""Whisper's own decoder: a text for some sound, with how sure it is of each piece."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from hybrid.encoders.families import RATE, Whisper
from hybrid.files import read_text

TEXT_FILES = "generation_config.json", "tokenizer.json"
WINDOW_SECONDS = 30  # its decoder needs the padding that its encoder can do without
TOKENS_A_SECOND, SPARE_TOKENS = 7, 10  # a text with more has fallen into a loop
BATCH = 8
Pieces = list[tuple[str, float]]  # what stands between spaces, and its log probability


class WhisperText(Whisper):
    """Greedy decoding in English. transformers' `generate` would carry finished rows along."""

    def __init__(self, whole: Any, folder: Path) -> None:
        from transformers import WhisperTokenizer

        super().__init__(whole.model.encoder)
        self.decoder = whole.model.decoder
        self.output = whole.proj_out
        self.tokenizer = WhisperTokenizer.from_pretrained(
            folder, clean_up_tokenization_spaces=False
        )
        ids = json.loads(read_text(folder / TEXT_FILES[0]))
        task = []
        if ids.get("is_multilingual"):
            task = [ids["lang_to_id"]["<|en|>"], ids["task_to_id"]["transcribe"]]
        self.prompt = [ids["decoder_start_token_id"], *task, ids["no_timestamps_token_id"]]
        self.end = ids["eos_token_id"]
        # Signs for notes such as [music]. The special tokens after the end are cut off anyway.
        self.banned = [token for token in ids["suppress_tokens"] if token < self.end]

    @torch.no_grad()
    def texts(self, clips: Sequence[Tensor]) -> list[Pieces]:
        """For samples [N] at 16 kHz, each of 30 s at most."""
        batches = (clips[first : first + BATCH] for first in range(0, len(clips), BATCH))
        return [self._pieces(tokens) for batch in batches for tokens in self._decoded(batch)]

    def _decoded(self, clips: Sequence[Tensor]) -> list[list[tuple[int, float]]]:
        from transformers import DynamicCache, EncoderDecoderCache

        device = self.filters.device
        heard = torch.cat([self._heard(clip.to(device)) for clip in clips])
        limits = [TOKENS_A_SECOND * len(clip) / RATE + SPARE_TOKENS for clip in clips]
        banned = torch.tensor(self.banned, device=device)
        tokens = torch.tensor([self.prompt] * len(clips), device=device)
        found: list[list[tuple[int, float]]] = [[] for _ in clips]
        going = list(range(len(clips)))
        cache = EncoderDecoderCache(DynamicCache(), DynamicCache())
        while going:
            with torch.autocast(device.type, torch.bfloat16, enabled=self.is_bfloat16):
                # By position, since the cache's keyword differs between releases of transformers.
                step = self.decoder(tokens, None, heard, cache, use_cache=True)
                logits = self.output(step.last_hidden_state[:, -1])[:, : self.end + 1].float()
            logs, best = logits.index_fill(1, banned, -math.inf).log_softmax(1).max(1)
            kept = []
            for row, (token, log) in enumerate(zip(best.tolist(), logs.tolist(), strict=True)):
                own = found[going[row]]
                if token != self.end and len(own) < limits[going[row]]:
                    own.append((token, log))
                    kept.append(row)
            if 0 < len(kept) < len(going):
                cache.batch_select_indices(torch.tensor(kept, device=device))
                heard = heard[kept]
            tokens = best[kept, None]
            going = [going[row] for row in kept]
        return found

    def _heard(self, clip: Tensor) -> Tensor:
        scaled = functional.layer_norm(clip, clip.shape, eps=1e-14)
        padded = functional.pad(scaled, (0, WINDOW_SECONDS * RATE - len(clip)))
        return self.model.layer_norm(self.encode(padded[None]))

    def _pieces(self, tokens: list[tuple[int, float]]) -> Pieces:
        groups: list[list[tuple[int, float]]] = []
        for token in tokens:
            if not groups or self.tokenizer.decode(token[0]).startswith(" "):
                groups.append([])
            groups[-1].append(token)
        pieces = []
        for group in groups:
            text = self.tokenizer.decode([token for token, _ in group]).strip()
            # Doubt about a comma is no doubt about the word.
            logs = (log for token, log in group if self.tokenizer.decode(token).strip(" .,?!"))
            pieces.append((text, sum(logs)))
        return pieces
