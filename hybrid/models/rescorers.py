"""A rescorer's tensors, in a file of its own or within a model's."""

from pathlib import Path

import torch

from hybrid.errors import HybridError
from hybrid.language.rescorer import Rescorer
from hybrid.models import packing, storage
from hybrid.models.quantising import dequantised, quantised
from hybrid.models.storage import Contents


def contents_of(rescorer: Rescorer, compact: bool = False) -> Contents:
    copies = {name: storage.copied(value) for name, value in rescorer.state_dict().items()}
    learned = packing.prefixed("network", copies)
    tensors = quantised(learned)
    pairs = ((learned[name], values) for name, values in dequantised(tensors).items())
    if not compact and not all(one.allclose(other.to(one), 1e-6, 0) for one, other in pairs):
        tensors = learned  # it did not come from a compact file
    tensors["vocabulary"] = packing.pack_json(rescorer.vocabulary)
    description = {"format": storage.FORMAT_VERSION, "rescorer": {"width": rescorer.width}}
    return Contents(description, packing.prefixed("rescorer", tensors))


@torch.inference_mode(False)
def rescorer_from(contents: Contents) -> Rescorer | None:
    if "rescorer" not in contents.description:
        return None
    own = Contents(contents.description["rescorer"], dequantised(contents.section("rescorer")))
    vocabulary = packing.unpack_json(own.tensors["vocabulary"])
    with torch.random.fork_rng(devices=[]):
        rescorer = Rescorer(vocabulary, own.description["width"])
    rescorer.load_state_dict(own.section("network"))
    return rescorer


def load(name: str | Path) -> Rescorer:
    """From its own file, or from a model that has one."""
    rescorer = storage.read_part(name, rescorer_from)
    if rescorer is None:
        raise HybridError(f"{name} holds no rescorer; train one with `hybrid rescorer`")
    return rescorer
