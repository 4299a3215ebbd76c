"""A small recurrent language model. It judges the few sentences that an n-gram's search leaves.

It has no softmax. Training keeps the sum of its chances near one, so a word costs one dot product.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hybrid.language.ngrams import START

EMBEDDING_SPREAD = 0.1


class Memory(NamedTuple):
    """What the LSTM holds of some words, each [1, width]; and the last word, as yet unread."""

    hidden: Tensor
    cell: Tensor
    word: int


class Branches:
    """Sentences that share their beginnings. Node 0 is the start, and each other node a word."""

    def __init__(self) -> None:
        self.parents = [0]
        self.words = [START]
        self.depths = [0]
        self._nodes: dict[tuple[int, int], int] = {}

    def add(self, node: int, words: Iterable[int]) -> list[int]:
        """`node`, and the node of each of the words that follow it."""
        path = [node]
        for word in words:
            parent = path[-1]
            path.append(self._nodes.setdefault((parent, word), len(self.words)))
            if path[-1] == len(self.words):
                self.parents.append(parent)
                self.words.append(word)
                self.depths.append(self.depths[parent] + 1)
        return path

    def levels(self) -> list[np.ndarray]:
        """The nodes at each depth, from the first words on."""
        order = np.argsort(self.depths, kind="stable")
        bounds = np.bincount(self.depths).cumsum()
        return [order[first:stop] for first, stop in itertools.pairwise(bounds)]


class Rescorer(nn.Module):
    """`vocabulary` begins with the markers. One embedding serves to read a word and to score it."""

    def __init__(self, vocabulary: list[str], width: int) -> None:
        super().__init__()
        self.vocabulary = vocabulary
        self.width = width
        size = width // 4
        self.embedding = nn.Parameter(EMBEDDING_SPREAD * torch.randn(len(vocabulary), size))
        self.bias = nn.Parameter(torch.zeros(len(vocabulary)))
        self.norm = nn.LayerNorm(size)
        self.lstm = nn.LSTM(size, width, batch_first=True)
        self.projection = nn.Linear(width, size)

    def forward(self, embedded: Tensor) -> Tensor:
        """For words [B, T, size], the vectors [B, T, size] that the next ones are scored with."""
        return self.projection(self.lstm(self.norm(embedded))[0])

    @torch.no_grad()
    def remembering(self, words: Iterable[int], earlier: Memory | None = None) -> Memory:
        blank = self.bias.new_zeros(1, self.width)
        memory = earlier or Memory(blank, blank, START)
        for word in words:
            memory = Memory(*self._step(memory.hidden, memory.cell, [memory.word]), word)
        return memory

    def _step(self, hidden: Tensor, cell: Tensor, words: Any) -> tuple[Tensor, Tensor]:
        """For one step, the cell is far faster than the whole layer."""
        inputs = self.norm(self.embedding[words])
        return torch.lstm_cell(inputs, [hidden, cell], *self.lstm.parameters())

    @torch.no_grad()
    def log_probabilities(
        self, branches: Branches, ids: np.ndarray, earlier: Memory | None = None
    ) -> np.ndarray:
        """[nodes] of each word after those before it. `ids` maps the words to this vocabulary."""
        parents = torch.tensor(branches.parents)
        words = torch.from_numpy(ids[branches.words])
        logs = self.bias.new_zeros(len(words))
        rows = torch.zeros_like(parents)  # of the state before each node
        hidden, cell, words[0] = self.remembering((), earlier)
        for level in map(torch.from_numpy, branches.levels()):
            histories, row_of_history = parents[level].unique(return_inverse=True)
            own = rows[histories]
            hidden, cell = self._step(hidden[own], cell[own], words[histories])
            expected = self.projection(hidden)[row_of_history]
            logs[level] = (expected * self.embedding[words[level]]).sum(1) + self.bias[words[level]]
            rows[level] = row_of_history
        return logs.numpy().astype(float)
