"""The usual recogniser on frozen features: a CTC head over letters."""

import copy
import itertools
import random

import soundfile
import torch
from rapidfuzz.distance import Levenshtein
from torch import nn
from torch.nn import functional

import hybrid

LABELS = ["", " ", "'", *"abcdefghijklmnopqrstuvwxyz"]  # the first is the blank
BLOCKS, KERNEL, DROPOUT = 3, 5, 0.15
BATCH = 2  # utterances; a small corpus needs many updates
MASK_ROWS, MASK_EVERY = 6, 50
LEARNING_RATES = (1e-3, 3e-3)


class Head(nn.Module):
    """Rows [B, T, size] to log probabilities [B, T, letters], through residual convolutions."""

    def __init__(self, size, width, labels):
        super().__init__()
        self.first = nn.Sequential(nn.Dropout(DROPOUT), nn.Linear(size, width))
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(BLOCKS))
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Conv1d(width, width, KERNEL, padding="same"), nn.GELU())
            for _ in range(BLOCKS)
        )
        self.output = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, len(labels)))
        self.labels = labels

    def forward(self, rows):
        rows = self.first(rows)
        for norm, block in zip(self.norms, self.blocks, strict=True):
            rows = rows + functional.dropout(block(norm(rows).mT).mT, DROPOUT, self.training)
        return self.output(rows).log_softmax(2)


def parameters_of(network):
    return sum(weights.numel() for weights in network.parameters())


def examples(model, utterances, speeds=(1.0,)):
    """Each utterance's rows [T, size] from the model's encoder, and its text."""
    found = []
    for one, speed in itertools.product(utterances, speeds):
        samples, rate = soundfile.read(one.path, dtype="float32")
        frames = model.features(one) if speed == 1 else model.features(samples, round(rate * speed))
        found.append((frames[::2].half(), " ".join(hybrid.words_of(one.text))))
    return found


def loss_of(head, batch):
    rows = nn.utils.rnn.pad_sequence([own.float() for own, _ in batch], batch_first=True)
    if head.training:
        for own in rows:
            for start in torch.randint(len(own), [len(own) // MASK_EVERY]).tolist():
                own[start : start + random.randint(0, MASK_ROWS)] = 0
    targets = torch.tensor([head.labels.index(letter) for _, text in batch for letter in text])
    lengths = [len(own) for own, _ in batch], [len(text) for _, text in batch]
    return functional.ctc_loss(head(rows).transpose(0, 1), targets, *lengths, zero_infinity=True)


def trained(train, held_out, parameters, epochs, labels=LABELS):
    """A head with at least so many parameters, at its best learning rate and epoch."""
    size = train[0][0].shape[1]
    widths = itertools.count(8, 8)
    width = next(n for n in widths if parameters_of(Head(size, n, labels)) >= parameters)
    train = sorted(train, key=lambda example: len(example[0]))
    batches = [train[start : start + BATCH] for start in range(0, len(train), BATCH)]
    best, least = None, torch.inf
    for rate in LEARNING_RATES:
        random.seed(0)
        torch.manual_seed(0)
        head = Head(size, width, labels).to(train[0][0].device)
        optimizer = torch.optim.AdamW(head.parameters(), rate, weight_decay=0.1)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, epochs * len(batches))
        for _ in range(epochs):
            head.train()
            for batch in random.sample(batches, len(batches)):
                optimizer.zero_grad()
                loss_of(head, batch).backward()
                nn.utils.clip_grad_norm_(head.parameters(), 2.0)
                optimizer.step()
                schedule.step()
            head.eval()
            with torch.no_grad():
                loss = sum(loss_of(head, [example]) for example in held_out)
            if loss < least:
                best, least = copy.deepcopy(head), loss
    return best


@torch.no_grad()
def outputs(head, examples):
    return [head(rows[None].float())[0] for rows, _ in examples]


def error_rate(head, grammar, held_out, test):
    """With the language weight and word penalty that suit the held-out examples."""
    decoder = hybrid.Decoder(LABELS, grammar=grammar)
    decoder = decoder.tune(outputs(head, held_out), [text for _, text in held_out])
    heard = (decoder.decode(table).text.split() for table in outputs(head, test))
    said = [text.split() for _, text in test]
    return sum(map(Levenshtein.distance, heard, said)) / sum(map(len, said))
