"""Ragged batches: utterances [T, ...] of different lengths in one tensor [B, T, ...]."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hybrid.errors import HybridError


def stack(sequences: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The sequences padded with zeros, and their lengths [B]."""
    lengths = torch.tensor([len(sequence) for sequence in sequences], device=sequences[0].device)
    return pad_sequence(list(sequences), batch_first=True), lengths


def inside(lengths: Tensor, frames: int) -> Tensor:
    """[B, T], true before each utterance's end."""
    return torch.arange(frames, device=lengths.device) < lengths[:, None]


def take(frames: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
    """frames[b, times[b, ...]], with times outside an utterance moved to its nearest end."""
    shape = (-1,) + (1,) * (times.ndim - 1)
    times = torch.minimum(times, lengths.view(shape) - 1).clamp(min=0)
    rows = times + torch.arange(len(frames), device=frames.device).view(shape) * frames.shape[1]
    return frames.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)


def windows(frames: Tensor, lengths: Tensor, offsets: Sequence[int]) -> Tensor:
    """[B, T, K, D]: for each frame, the frames at K offsets from it."""
    times = torch.arange(frames.shape[1], device=frames.device)[None]
    return take(frames, times[..., None] + torch.tensor(offsets, device=frames.device), lengths)


def batches_by_length(lengths: Mapping[int, int], most_frames: int) -> list[list[int]]:
    """Group the keys so that each group, padded, has at most `most_frames` (or one utterance)."""
    groups: list[list[int]] = []
    for index in sorted(lengths, key=lengths.__getitem__):
        if not groups or (len(groups[-1]) + 1) * lengths[index] > most_frames:
            groups.append([])
        groups[-1].append(index)
    return groups


def choose_device(name: str | torch.device) -> torch.device:
    """ "auto" is a GPU where there is one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.zeros(1, dtype=torch.float64, device=name).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise HybridError(f"device {name!r} is not available; use auto, cpu or cuda:N") from None
    return torch.device(name)
