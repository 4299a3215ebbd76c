"""Many processes. With one, every function here does nothing."""

import os
from typing import TypeVar

import torch
from torch import Tensor, distributed

Item = TypeVar("Item")


def join(device: torch.device) -> torch.device:
    """Join the group that torchrun describes, if any, and return this process's device."""
    if int(os.environ.get("WORLD_SIZE", "1")) > 1:
        if device.type == "cuda":
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
            torch.cuda.set_device(device)
        if not _joined():
            distributed.init_process_group(
                "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
            )
    return device


def leave() -> None:
    if _joined():
        distributed.destroy_process_group()


def rank() -> int:
    return distributed.get_rank() if _joined() else 0


def size() -> int:
    return distributed.get_world_size() if _joined() else 1


def summed(values: Tensor) -> Tensor:
    if _joined():
        values = values.contiguous()
        distributed.all_reduce(values)
    return values


def gathered(items: list[Item]) -> list[Item]:
    """All processes' items, in the order of their ranks."""
    if not _joined():
        return items
    parts: list[list[Item]] = [[] for _ in range(size())]
    distributed.all_gather_object(parts, items)
    return [item for part in parts for item in part]


def _joined() -> bool:
    return distributed.is_available() and distributed.is_initialized()
