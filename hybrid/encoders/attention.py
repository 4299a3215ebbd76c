"""Whisper's attention on a CPU, where the fused kernel is slow in bfloat16 and for one query."""

from typing import Any

import torch
from torch import Tensor

NAME = "hybrid_blocks"
QUERIES_AT_ONCE = 250  # so that their weights stay in the cache


def use_in(config: Any) -> None:
    """For the transformers model that has this configuration."""
    from transformers import AttentionInterface

    AttentionInterface.register(NAME, attention)
    config._attn_implementation = NAME


def attention(
    module: Any, queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None, **options: Any
) -> tuple[Tensor, None]:
    """From [B, heads, T, size] to [B, T, heads, size]. Whisper has scaled the queries already."""
    from transformers.integrations.sdpa_attention import sdpa_attention_forward

    def attended(own: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        return (own @ keys.mT).softmax(-1) @ values

    if mask is None and queries.shape[2] == 1:
        return attended(queries, keys, values).transpose(1, 2), None
    if mask is not None or module.is_causal or queries.dtype != torch.bfloat16:
        return sdpa_attention_forward(module, queries, keys, values, mask, **options)
    heads = zip(*(one.flatten(0, 1) for one in (queries, keys, values)), strict=True)
    blocks = [
        attended(block, own_keys, own_values)
        for own, own_keys, own_values in heads
        for block in own.split(QUERIES_AT_ONCE)
    ]
    return torch.cat(blocks).view(queries.shape).transpose(1, 2).contiguous(), None
