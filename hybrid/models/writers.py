"""A writer's file."""

import functools
from pathlib import Path

import torch

from hybrid.errors import HybridError
from hybrid.language.writer import Writer
from hybrid.models import packing, storage
from hybrid.models.quantising import dequantised, quantised
from hybrid.models.storage import Contents

ENGLISH = storage.SHIPPED / "english.writer"


def contents_of(writer: Writer, compact: bool = False) -> Contents:
    copies = {name: storage.copied(value) for name, value in writer.state_dict().items()}
    learned = packing.prefixed("network", copies)
    tensors = quantised(learned) if compact else learned
    tensors["words"] = packing.pack_json([writer.vocabulary, list(writer.spellings.values())])
    return Contents({"format": storage.FORMAT_VERSION, "writer": {"width": writer.width}}, tensors)


@torch.inference_mode(False)
def writer_from(contents: Contents) -> Writer | None:
    if "writer" not in contents.description:
        return None
    own = Contents(contents.description["writer"], dequantised(contents.tensors))
    vocabulary, spelt = packing.unpack_json(own.tensors["words"])
    with torch.random.fork_rng(devices=[]):
        writer = Writer(
            vocabulary, {word.lower(): word for word in spelt}, own.description["width"]
        )
    writer.load_state_dict(own.section("network"))
    return writer


def load(path: str | Path) -> Writer:
    writer = storage.read_part(path, writer_from)
    if writer is None:
        raise HybridError(f"{path} holds no writer; train one with `hybrid.train_writer`")
    return writer


@functools.cache
def english() -> Writer:
    return load(ENGLISH)
