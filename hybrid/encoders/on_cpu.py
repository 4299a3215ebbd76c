"""What makes Whisper faster on a CPU: its own attention, and weights that are laid out once."""

from typing import Any

import torch
from torch import Tensor, nn

from hybrid.tensors import HAS_ONEDNN

NAME = "hybrid_blocks"
USUAL_ROWS = 6
QUERIES_AT_ONCE = 250  # so that their weights stay in the cache


def use_attention_in(config: Any) -> None:
    """For the transformers model that has this configuration."""
    from transformers import AttentionInterface

    AttentionInterface.register(NAME, attention)
    config._attn_implementation = NAME


def attention(
    module: Any, queries: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None, **options: Any
) -> tuple[Tensor, None]:
    """From [B, heads, T, size] to [B, T, heads, size]. Whisper has scaled the queries already.

    torch's fused kernel is slow in bfloat16, and for a single query.
    """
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


class PackedLinear(nn.Module):
    """For a decoder's few rows, laying out the weights takes longer than using them."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.packed = torch.ops.mkldnn._reorder_linear_weight(layer.weight.detach(), USUAL_ROWS)
        self.bias = layer.bias

    def forward(self, rows: Tensor) -> Tensor:
        rows = rows.to(self.packed.dtype)
        return torch.ops.mkldnn._linear_pointwise(rows, self.packed, self.bias, "none", [], "")


def pack_linear_layers(network: nn.Module) -> None:
    for parent in list(network.modules()) if HAS_ONEDNN else ():
        for name, layer in parent.named_children():
            if isinstance(layer, nn.Linear):
                setattr(parent, name, PackedLinear(layer))
