"""A model's words and n-grams as tensors: exactly, or rounded and compressed."""

import collections
import json
import sys
import weakref
import zlib
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from hybrid import derived
from hybrid.language.g2p import Guesser, Pronunciation
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams, Trie
from hybrid.language.variants import Variants
from hybrid.models.storage import Contents

Tensors = dict[str, Tensor]
# An n-gram's weights are rounded to this many nats, which does not change the errors.
WEIGHT_STEP = 0.2
_NEVER = -(2**15)
_compact_forms = weakref.WeakKeyDictionary[Ngrams, Tensors]()  # of the models that came from one


def pack_json(value: Any) -> Tensor:
    return _deflated(json.dumps(value, separators=(",", ":")).encode())


def unpack_json(packed: Tensor) -> Any:
    return json.loads(zlib.decompress(packed.numpy().data))


def pack_lexicon(lexicon: Lexicon, compact: bool) -> Tensors:
    words = sorted(lexicon.entries) if compact else list(lexicon.entries)
    described = {
        "words": words,
        "spoken": ["\n".join(map("\t".join, lexicon.entries[word])) for word in words],
        "guessed": "".join("1" if word in lexicon.guessed else "0" for word in words),
        "spellings": lexicon.spellings,
        "fallback": lexicon.fallback,
        "rules": lexicon.rules,
    }
    rules = pack_ngrams(lexicon.guesser.graphones, compact) if lexicon.guesser else {}
    return {"entries": pack_json(described)} | prefixed("guesser", rules)


class _Entries(collections.UserDict[str, Any]):
    """An entry stays one string until it is asked for, as few of a large lexicon's are."""

    def __getitem__(self, word: str) -> list[Pronunciation]:
        if isinstance(spoken := self.data[word], str):
            # Interned, or each of half a million phones would be a string of its own.
            ways = (units.split("\t") for units in spoken.split("\n"))
            spoken = self.data[word] = [tuple(map(sys.intern, way)) for way in ways]
        return spoken


def unpack_lexicon(tensors: Tensors) -> Lexicon:
    saved = unpack_json(tensors["entries"])
    rules = Contents({}, tensors).section("guesser")
    entries = _Entries()
    entries.data = dict(zip(saved["words"], saved["spoken"], strict=True))
    marked = zip(saved["words"], saved["guessed"], strict=True)
    guessed = frozenset(word for word, mark in marked if mark == "1")
    guesser = Guesser(unpack_ngrams(rules)) if rules else None
    own = {letters: tuple(units) for letters, units in saved.get("rules", {}).items()}
    return Lexicon(
        cast(dict, entries), saved["spellings"], saved["fallback"], guessed, guesser, own
    )


def pack_variants(variants: Variants) -> Tensor:
    return pack_json({word: list(own.items()) for word, own in variants.items()})


def unpack_variants(packed: Tensor | None) -> Variants:
    saved = {} if packed is None else unpack_json(packed)
    return {word: {tuple(spoken): weight for spoken, weight in own} for word, own in saved.items()}


def is_rounded(model: object) -> bool:
    return isinstance(model, Ngrams) and model in _compact_forms


def rounded(model: Ngrams) -> Ngrams:
    return unpack_ngrams(pack_ngrams(model, compact=True))


def pack_ngrams(model: Ngrams, compact: bool) -> Tensors:
    if is_rounded(model):  # it loses nothing by staying compact
        return _compact_forms[model]
    names = "words", "log_probabilities", "backoffs", "first_child"
    tensors = {"vocabulary": pack_json(model.vocabulary)}
    if not compact:
        return tensors | {name: torch.from_numpy(getattr(model, name)) for name in names}
    # Within a history the words ascend, so the steps between them are small numbers.
    steps = np.diff(model.words, prepend=0)
    firsts = _first_children(model.first_child)
    steps[firsts] = model.words[firsts]
    steps[0] = 0
    return tensors | {
        "word_steps": _pack_bytes(steps.astype(np.int32)),
        "children": _pack_bytes(np.diff(model.first_child).astype(np.int32)),
        "rounded_log_probabilities": _pack_weights(model.log_probabilities),
        "rounded_backoffs": _pack_weights(model.backoffs),
    }


def unpack_ngrams(tensors: Tensors, shipped_checksum: str | None = None) -> Ngrams:
    vocabulary = unpack_json(tensors["vocabulary"])
    if "words" in tensors:
        arrays = {name: value.numpy() for name, value in tensors.items() if name != "vocabulary"}
        return Ngrams(vocabulary, **arrays)
    if shipped_checksum and len(vocabulary) >= derived.LARGE_VOCABULARY:
        arrays = derived.remembered(
            lambda: _expanded(vocabulary, tensors).trie._asdict(), [shipped_checksum]
        )
        model = Ngrams.of_trie(vocabulary, Trie(**arrays))
    else:
        model = _expanded(vocabulary, tensors)
    _compact_forms[model] = tensors
    return model


def _expanded(vocabulary: list[str], tensors: Tensors) -> Ngrams:
    children = _unpack_bytes(tensors["children"], np.int32)
    first_child = np.append(1, children).cumsum(dtype=np.int32)
    steps = _unpack_bytes(tensors["word_steps"], np.int32)
    firsts = _first_children(first_child)
    steps[firsts[1:]] -= np.add.reduceat(steps, firsts)[:-1]  # each history starts again from 0
    words = steps.cumsum(dtype=np.int32)
    words[0] = -1
    log_probabilities = _unpack_weights(tensors["rounded_log_probabilities"])
    backoffs = _unpack_weights(tensors["rounded_backoffs"])
    return Ngrams(vocabulary, words, log_probabilities, backoffs, first_child)


def prefixed(prefix: str, tensors: Tensors) -> Tensors:
    return {f"{prefix}.{name}": value for name, value in tensors.items()}


def _first_children(first_child: np.ndarray) -> np.ndarray:
    return first_child[:-1][np.diff(first_child) > 0]


def _deflated(raw: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> Tensor:
    packer = zlib.compressobj(6, strategy=strategy)
    return torch.frombuffer(bytearray(packer.compress(raw) + packer.flush()), dtype=torch.uint8)


def _pack_bytes(values: np.ndarray) -> Tensor:
    """All the lowest bytes, then all the next ones: the high bytes are nearly all zero."""
    little = values.astype(values.dtype.newbyteorder("<"))
    return _deflated(little.view(np.uint8).reshape(len(values), -1).T.tobytes(), zlib.Z_RLE)


def _unpack_bytes(packed: Tensor, dtype: type[np.integer]) -> np.ndarray:
    size = np.dtype(dtype).itemsize
    planes = np.frombuffer(zlib.decompress(packed.numpy().data), np.uint8).reshape(size, -1)
    rows = np.empty(planes.shape[::-1], np.uint8)
    for place, plane in enumerate(planes):
        rows[:, place] = plane
    return rows.view(np.dtype(dtype).newbyteorder("<"))[:, 0].astype(dtype, copy=False)


def _pack_weights(logs: np.ndarray) -> Tensor:
    steps = (-logs / WEIGHT_STEP).round().clip(_NEVER + 1, -_NEVER - 1)
    return _pack_bytes(np.where(logs > -np.inf, steps, _NEVER).astype(np.int16))


def _unpack_weights(packed: Tensor) -> np.ndarray:
    steps = _unpack_bytes(packed, np.int16)
    logs = steps * np.float32(-WEIGHT_STEP)
    logs[steps == _NEVER] = -np.inf
    return logs
