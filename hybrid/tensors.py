"""Ragged batches: utterances [T, ...] of different lengths in one tensor [B, T, ...]."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from hybrid.errors import HybridError
from hybrid.progress import log

Part = TypeVar("Part")
CHUNK_CELLS = 2**21  # of a table that is worked on at once, so that temporaries stay small
HAS_ONEDNN = hasattr(torch.ops.mkldnn, "_linear_pointwise")
BFLOAT16_PARAMETERS = 1_000_000  # on a CPU, a smaller network gains less than its casts cost


def stack(sequences: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The sequences padded with zeros, and their lengths [B]."""
    lengths = torch.tensor([len(sequence) for sequence in sequences], device=sequences[0].device)
    if len(sequences) == 1:
        return sequences[0][None], lengths
    return pad_sequence(list(sequences), batch_first=True), lengths


def unstack(batch: Tensor, lengths: Tensor) -> list[Tensor]:
    return [row[:length] for row, length in zip(batch, lengths.tolist(), strict=True)]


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
    return take(frames, times[..., None] + constant(tuple(offsets), frames.device), lengths)


def nearby_max(values: Tensor, reach: int) -> Tensor:
    """For [B, T], the most within `reach` of each place. Doubling makes a wide reach cheap."""
    done = 0
    while done < reach:
        step = min(done + 1, reach - done)
        padded = functional.pad(values, (step, step), value=-torch.inf)
        values = torch.maximum(values, torch.maximum(padded[:, : -2 * step], padded[:, 2 * step :]))
        done += step
    return values


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)
def constant(values: tuple[float, ...], device: torch.device) -> Tensor:
    """Copied to the device once, since each copy makes the host wait."""
    return torch.tensor(values, device=device)


def bfloat16_pays(device: torch.device, parameters: int) -> bool:
    """Whether a network of that size trains faster in it. Emulated, it would be far slower."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(False)
    is_native = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    return is_native and parameters >= BFLOAT16_PARAMETERS


def send(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """Copy to the device without waiting for it."""
    tensor = torch.as_tensor(values)
    if device.type == "cuda" and tensor.device.type == "cpu":
        tensor = pinned(tensor)
    return tensor.to(device, non_blocking=device.type == "cuda")


def pinned(tensor: Tensor) -> Tensor:
    """Pinning keeps the strides, and cannot write into those of an expanded tensor."""
    return tensor.contiguous().pin_memory()


def batches_by_length(lengths: Mapping[int, int], most_frames: int) -> list[list[int]]:
    """Group the keys so that each group, padded, has at most `most_frames` (or one utterance)."""
    groups: list[list[int]] = []
    for index in sorted(lengths, key=lengths.__getitem__):
        if not groups or (len(groups[-1]) + 1) * lengths[index] > most_frames:
            groups.append([])
        groups[-1].append(index)
    return groups


def choose_device(name: str | torch.device) -> torch.device:
    """ "auto" is a GPU where there is one that works."""
    if name == "auto":
        return _best_device()
    if fault := _fault_of(name):
        raise HybridError(f"device {name!r} is not available ({fault}); use auto, cpu or cuda:N")
    return torch.device(name)


@functools.cache
def _best_device() -> torch.device:
    if not torch.cuda.is_available():
        return torch.device("cpu")
    if fault := _fault_of("cuda"):
        log.warning(
            f"this torch cannot use the GPU ({fault}), so the CPU does the work; install a build "
            "of torch for this card"
        )
        return torch.device("cpu")
    return torch.device("cuda")


def _fault_of(device: str | torch.device) -> str | None:
    """Runs a kernel, since a card that torch was not built for still hands out memory."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).add(1).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        return str(error).strip().partition("\n")[0][:200] or type(error).__name__
    return None


def splitting_on_full_memory(
    attempt: Callable[[Part, float], None],
    whole: Part,
    halves: Callable[[Part], list[Part]],
    reset: Callable[[], None],
) -> None:
    """Call `attempt` with the whole and the share 1; while the device's memory fills, with halves.

    `reset` undoes whatever a failed try has added up.
    """
    parts = [whole]
    while True:
        reset()
        try:
            for part in parts:
                attempt(part, 1 / len(parts))
            return
        except torch.OutOfMemoryError:
            pass  # outside the handler, its traceback no longer holds the tensors
        smaller = [half for part in parts for half in halves(part) or [part]]
        if len(smaller) == len(parts):
            raise HybridError(
                "the device ran out of memory on a single piece of speech; lower network.hidden or "
                "tdnn.width, cut the recordings shorter, or use --device cpu"
            )
        parts = smaller
