"""A small network that tells where English takes capitals and punctuation."""

import zlib
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybrid.language.punctuated import MARKS

EMBEDDING_SIZE = 48
EMBEDDING_SPREAD = 0.3
ENDINGS, ENDING_LETTERS = 2048, 3  # a rare word is known by its last letters alone


class Writer(nn.Module):
    """`spellings` has the words whose capitals are not just the first letter, as in "NASA"."""

    def __init__(self, vocabulary: list[str], spellings: dict[str, str], width: int) -> None:
        super().__init__()
        self.vocabulary = vocabulary
        self.spellings = spellings
        self.width = width
        self.index = {word: number for number, word in enumerate(vocabulary)}
        rows = len(vocabulary) + 1 + ENDINGS
        self.embedding = nn.Parameter(EMBEDDING_SPREAD * torch.randn(rows, EMBEDDING_SIZE))
        self.norm = nn.LayerNorm(EMBEDDING_SIZE)
        self.lstm = nn.LSTM(EMBEDDING_SIZE, width, 2, batch_first=True, bidirectional=True)
        self.output = nn.Linear(2 * width, len(MARKS) + 2)

    def rows_of(self, words: Sequence[str]) -> Tensor:
        """[T, 2] the embedding's rows for each word and for its ending."""
        unknown = len(self.vocabulary)
        endings = (zlib.crc32(word[-ENDING_LETTERS:].encode()) % ENDINGS for word in words)
        pairs = zip(words, endings, strict=True)
        return torch.tensor([[self.index.get(word, unknown), unknown + 1 + n] for word, n in pairs])

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For rows [B, T, 2]: the logits of the mark after each word, and of its case [B, T, 2]."""
        embedded = self.norm(functional.embedding(rows, self.embedding).sum(2))
        logits = self.output(self.lstm(embedded)[0])
        return logits[..., : len(MARKS)], logits[..., len(MARKS) :]
