"""A model to the contents of its file, and back. Loading runs no code unless the caller asks."""

import dataclasses
import zlib
from pathlib import Path
from typing import Any

import torch

from hybrid.decoding.task import Sentences, Shipped
from hybrid.emissions import OwnCode, new_emission
from hybrid.emissions.kinds import for_loading, needs_own_code
from hybrid.encoders import loading
from hybrid.errors import HybridError
from hybrid.features.encoder import new_front_end
from hybrid.graph.units import Units
from hybrid.language import cmudict
from hybrid.language.grammar import Edge, Grammar
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.spelling import is_spelt
from hybrid.models import ctc, packing, rescorers, storage
from hybrid.models.model import Model
from hybrid.models.quantising import dequantised, quantised
from hybrid.models.storage import Contents
from hybrid.settings import Settings, flatten

NO_CODE = OwnCode()


def save(model: Model, path: Path, compact: bool = False, beside: Path | None = None) -> None:
    if model.settings.emission == ctc.EMISSION:
        raise HybridError(
            f"cannot write {path}: a CTC model stays in its own folder, so give it its grammar and "
            "settings each time"
        )
    contents = contents_of(model, compact)
    if beside is not None:
        if beside.resolve().parent != path.resolve().parent or beside.name == path.name:
            raise HybridError(
                f"cannot save {path} beside {beside}; name another file in its folder"
            )
        contents = storage.beside(contents, beside)
    storage.write(contents, path)


def load(name: str | Path, code: OwnCode = NO_CODE, trusted: bool = False) -> Model:
    if folder := ctc.folder_of(name):
        return ctc.load(name, folder)
    contents = _read(name)
    model = model_from(contents, name, code, trusted)
    if contents.description.get(storage.SHIPPED_CHECKSUM) and model.settings.encoder.name:
        try:
            loading.fetch(model.settings.encoder)
        except HybridError as error:
            raise HybridError(
                f"{name} needs a download: {error}. The smaller model `english` needs nothing"
            ) from None
    return model


def contents_of(model: Model, compact: bool = False) -> Contents:
    """On the CPU, and not changed by later training."""
    learned = {name: storage.copied(value) for name, value in model.emission.state_dict().items()}
    notes = {"CMUdict": cmudict.notice()} if model.lexicon.fallback == "cmudict" else {}
    description = {
        "format": storage.FORMAT_VERSION,
        "settings": model.settings.model_dump(mode="json"),
        "raw_size": model.front_end.raw_size,
        "units": dataclasses.asdict(model.units),
        "grammar": None if isinstance(model.grammar, Ngrams) else model.grammar,
        "history": list(model.history),
        "records": model.records,
        "notes": notes | model.notes,
    }
    small = {
        "front_end": model.front_end.state_dict(),
        "tables": model.tables,
        "units": {"log_transitions": torch.from_numpy(model.log_transitions)},
    }
    tensors = {"vocabulary": packing.pack_json(model.vocabulary)}
    for name, section in small.items():
        tensors |= {f"{name}.{key}": storage.copied(value) for key, value in section.items()}
    tensors |= packing.prefixed("emission", quantised(learned) if compact else learned)
    tensors |= packing.prefixed("lexicon", packing.pack_lexicon(model.lexicon, compact))
    if isinstance(model.grammar, Ngrams):
        tensors |= packing.prefixed("ngrams", packing.pack_ngrams(model.grammar, compact))
    if model.variants:
        tensors["variants"] = packing.pack_variants(model.variants)
    if model.rescorer:
        own = rescorers.contents_of(model.rescorer, compact)
        description, tensors = description | own.description, tensors | own.tensors
    if model.settings.features.kind == "encoder" and model.settings.encoder.embed:
        description["encoder"], held = loading.embedded(model.settings.encoder)
        tensors |= {f"encoder.{name}": storage.copied(value) for name, value in held.items()}
    if model.aligner:
        description["aligner"], inner = contents_of(model.aligner, compact)
        tensors |= packing.prefixed("aligner", inner)
    return Contents(description, tensors)


@torch.inference_mode(False)
def model_from(contents: Contents, name: str | Path, code: OwnCode, trusted: bool = False) -> Model:
    saved = contents.description
    try:
        settings = _settings(contents)
        code = for_loading(settings, name, code, trusted)
        if "encoder" in saved:
            held = loading.Embedded(saved["encoder"], contents.section("encoder"))
            loading.EMBEDDED[settings.encoder.digest] = held
        front_end = new_front_end(settings, saved["raw_size"])
        units = Units(**saved["units"])
        with torch.random.fork_rng(devices=[]):
            emission = new_emission(settings, front_end.size, units, code)
        front_end.load_state_dict(contents.section("front_end"))
        emission.load_state_dict(dequantised(contents.section("emission")))
        lexicon, vocabulary = _words(contents)
        aligner = None
        if "aligner" in saved:
            inner = Contents(saved["aligner"], contents.section("aligner"))
            aligner = model_from(inner, name, NO_CODE)
        checksum = saved.get(storage.SHIPPED_CHECKSUM)
        grammar = _grammar(contents)
        return Model(
            settings=settings,
            front_end=front_end,
            units=units,
            lexicon=lexicon,
            vocabulary=vocabulary,
            grammar=grammar,
            log_transitions=contents.tensors["units.log_transitions"].numpy(),
            emission=emission,
            tables=contents.section("tables"),
            history=saved["history"],
            records=saved.get("records", []),
            code=code,
            aligner=aligner,
            notes=saved.get("notes", {}),
            variants=packing.unpack_variants(contents.tensors.get("variants")),
            rescorer=rescorers.rescorer_from(contents),
            shipped=Shipped(lexicon, grammar, checksum) if checksum else None,
        )
    except HybridError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, RuntimeError, zlib.error) as error:
        if any(code):
            part = "emission" if code.emission else "network"
            raise HybridError(
                f"{name} was trained with another {part}; pass that one. {error}"
            ) from None
        raise storage.damaged(name, error) from None


def describe(name: str | Path) -> dict[str, Any]:
    """Facts about a model, without running any code of its author's."""
    if folder := ctc.folder_of(name):
        return ctc.describe(name, folder)
    contents = _read(name)
    saved = contents.description
    settings = _settings(contents)
    if needs_own_code(settings) or settings.encoder.unfreeze:
        learned = contents.section("emission.network") or contents.section("emission")
        parameters = sum(weights.numel() for weights in dequantised(learned).values())
    else:
        parameters = model_from(contents, name, NO_CODE).emission.parameter_count()
    lexicon, vocabulary = _words(contents)
    grammar = _grammar(contents)
    described = grammar if isinstance(grammar, str) else "from a file"
    if isinstance(grammar, Ngrams):
        described = f"a {grammar.order}-gram model with {len(grammar.words) - 1:,} n-grams"
        described += ", and a rescorer" * ("rescorer" in saved)
        if is_spelt(grammar):
            described += ", over letters"
        else:
            vocabulary = [word for word in grammar.spoken_words if word in lexicon.entries]
    return {
        "format": saved["format"],
        "emission": settings.emission,
        "parameters": parameters,
        "features": settings.features.kind,
        **({"encoder": settings.encoder.name} if settings.encoder.name else {}),
        "sample_rate": settings.features.sample_rate,
        "grammar": described,
        "vocabulary": [lexicon.spelling(word) for word in vocabulary],
        "guessed": [lexicon.spelling(word) for word in sorted(lexicon.guessed)],
        "units": saved["units"]["names"],
        "states": len(Units(**saved["units"]).state_of_column),
        "settings": flatten(settings.model_dump(mode="json")),
        "history": saved["history"],
        "records": saved.get("records", []),
        "notes": saved.get("notes", {}),
    }


def _read(name: str | Path) -> Contents:
    contents = storage.read(name)
    if "rescorer" in contents.description and "settings" not in contents.description:
        raise HybridError(
            f"{name} is a rescorer and hears nothing; give it to a model as --rescorer"
        )
    return contents


def _settings(contents: Contents) -> Settings:
    settings = Settings.model_validate(contents.description["settings"])
    if contents.description["format"] == 1:  # as it was trained
        settings = settings.updated({"augment.non_speech": 0, "features.raise_quiet": False})
    return settings


def _words(contents: Contents) -> tuple[Lexicon, list[str]]:
    """The lexicon and the vocabulary, which format 1 keeps in its description."""
    saved = contents.description
    if saved["format"] > 1:
        vocabulary = packing.unpack_json(contents.tensors["vocabulary"])
        return packing.unpack_lexicon(contents.section("lexicon")), vocabulary
    lexicon = Lexicon(**saved["lexicon"])
    lexicon.entries = {word: list(map(tuple, spoken)) for word, spoken in lexicon.entries.items()}
    return lexicon, saved["vocabulary"]


def _grammar(contents: Contents) -> Sentences:
    grammar = contents.description["grammar"]
    if grammar is None:
        checksum = contents.description.get(storage.SHIPPED_CHECKSUM)
        return packing.unpack_ngrams(contents.section("ngrams"), checksum)
    if isinstance(grammar, str):
        return grammar
    edges, final = grammar
    return Grammar([Edge(*edge) for edge in edges], final)
