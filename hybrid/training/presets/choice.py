"""Which design a corpus gets, and from that the settings with nothing left automatic."""

from pathlib import Path
from typing import Any, NamedTuple

from hybrid.emissions import Learning, OwnCode, emission_class
from hybrid.emissions.gmm import as_aligner
from hybrid.emissions.unfrozen import Unfrozen
from hybrid.errors import HybridError
from hybrid.features.frontend import WIDE_RATE, resolve_features
from hybrid.progress import log
from hybrid.settings import Features, Settings
from hybrid.training import presets
from hybrid.training.corpus.reading import Outline
from hybrid.training.stages.summaries import NARROWEST_SHARE

LARGE_HOURS = 1.0
# Sentences of many different words need a large corpus's GMM or MLP long before an hour.
VARIED_HOURS, VARIED_WORDS = 0.15, 300
VERY_LARGE_HOURS = {"gmm": 20, "mlp": 20, "tdnn": 50}


class Design(NamedTuple):
    settings: Settings
    first: Settings  # of the model that the transcripts alone train
    in_stages: bool


def choose(
    settings: Settings,
    wanted: dict[str, Any],
    code: OwnCode,
    hours: float,
    single_words: bool,
    word_types: int,
    named: str | Path | None,
) -> dict[str, str]:
    """The names of the presets in the order in which they apply, each with its reason."""
    kind = emission_class(settings, code)
    has_words = settings.units.kind == "words"
    is_large = hours >= LARGE_HOURS and not has_words
    is_ours = not any(code) and settings.network.kind != "sigmoid"
    emission = settings.emission if is_ours else ""

    size = "small"
    if is_large:
        size = "very-large" if hours >= VERY_LARGE_HOURS.get(emission, 1e9) else "large"
    if has_words and emission in ("gmm", "mlp"):
        size = "words"
    is_varied = hours >= VARIED_HOURS and word_types >= VARIED_WORDS and not single_words
    if size == "small" and is_varied and emission in ("gmm", "mlp") and not settings.encoder.name:
        size = "large"
    if emission == "mlp" and size.endswith("large") and _counts_frames(settings, wanted, size):
        size = "large-frame" if is_large else "small"
    name = f"{size}-{emission}"
    if name not in presets.names():
        name = "large" if is_large else "plain"
    reason = f"{60 * hours:,.0f} minutes of speech in {settings.units.kind}"
    chosen = {str(named): "asked for"} if named else {name: reason}

    if emission == "mlp" and single_words and not (is_large or named):
        chosen["single-words"] = "a recording has one word"
    if settings.features.kind == "waveform":
        chosen["waveform"] = "the network takes samples"
    if settings.encoder.name and kind.learning is Learning.EM:
        chosen["tandem"] = "Gaussians on an encoder"
    if settings.encoder.name and kind.learning is Learning.BACKPROP:
        head = "tdnn" if kind is Unfrozen else emission or "network"
        chosen[f"encoder-{head}"] = "a network on an encoder"
        chosen |= {} if has_words else {"encoder-subwords": f"{settings.units.kind} on an encoder"}
    stride = (presets.load(*chosen).settings | wanted).get("network.stride", 1)
    skips_frames = (stride > 1 and emission == "mlp") or kind.stride > 1 or "waveform" in chosen
    if skips_frames and not has_words:
        chosen["low-rate"] = "the network skips frames"
    return chosen


def _counts_frames(settings: Settings, wanted: dict[str, Any], size: str) -> bool:
    """Whether the user has chosen something that needs a row for every frame."""
    if "network.stride" in wanted:
        return settings.network.stride == 1
    units, timing, training = settings.units, settings.timing, settings.training
    has_own_states = units.states or units.state_counts or units.topology != "linear"
    is_timed = timing.durations != "none" or timing.constraint
    # Without MMI, the coarse phones of a strided network cost more than its longer training gains.
    lacks_mmi = "training.criterion" in wanted and training.criterion not in ("mmi", "lf-mmi")
    is_too_coarse = lacks_mmi and size == "large" and not settings.encoder.name
    return bool(has_own_states or is_timed or is_too_coarse or training.bootstrap == "flat")


def design_for(
    settings: Settings,
    wanted: dict[str, Any],
    code: OwnCode,
    outline: Outline,
    single_words: bool,
    word_types: int,
    named: str | Path | None,
) -> Design:
    """`wanted` are the user's own settings, which come before any preset's."""
    chosen = choose(settings, wanted, code, outline.hours, single_words, word_types, named)
    log.info("preset " + ", then ".join(f"{name} ({why})" for name, why in chosen.items()))
    preset = presets.load(*chosen)
    kind = emission_class(settings, code)
    has_words = settings.units.kind == "words"
    starts_flat = kind.learning is Learning.BACKPROP and settings.training.bootstrap == "flat"

    suited: dict[str, Any] = {"units.context": "none" if has_words else "triphone"}
    suited |= _that_fit(preset.at(outline.hours), settings, wanted, outline)
    if outline.period:
        suited["features.hop_ms"] = 1000 * outline.period
    if starts_flat:
        suited |= {"units.context": "none", "training.realign_every": 1}
    fixed: dict[str, Any] = {"units.kind": settings.units.kind, "emission": settings.emission}
    if kind.learning is Learning.TEMPLATES:
        fixed |= {"features.endpoints": True, "units.silence_states": 0}
    if single_words and kind.learning is not Learning.BACKPROP:  # nothing to check or tune
        fixed["training.held_out"] = 0
    settings = settings.updated(suited | wanted | fixed)
    if settings.units.context != "none" and (starts_flat or has_words):
        raise HybridError(
            f"units.context={settings.units.context} needs phones or letters, and "
            "training.bootstrap=gmm; set it to none"
        )
    if settings.encoder.unfreeze and kind is not Unfrozen:
        raise HybridError("encoder.unfreeze needs a built-in network; use --emission tdnn")
    features = _features(settings, kind.usual_features, wanted, outline)
    settings = settings.model_copy(update={"features": features})

    first = kind.aligner_settings(settings)
    if settings.encoder.name and kind.learning is Learning.EM:  # LDA needs alignments
        first = as_aligner(settings)
    if first is not None and preset.in_stages:
        first = _large_aligner(first, settings, preset.aligner, wanted, outline)
    return Design(settings, first or settings, preset.in_stages)


def _that_fit(
    values: dict[str, Any], settings: Settings, wanted: dict[str, Any], outline: Outline
) -> dict[str, Any]:
    """A preset's values, less those that the user's choices or the data rule out."""
    kind = settings.features.kind
    has_own_layers = "network.hidden" in wanted and not settings.encoder.name
    is_ruled_out = {
        "network.stream": has_own_layers,
        "network.filters": has_own_layers or kind not in ("auto", "fbank"),
        "features.projected": kind not in ("auto", "mfcc", "encoder"),
        "features.bands": (settings.features.sample_rate or outline.rate or 0) < WIDE_RATE,
        "gmm.variance_floor": settings.units.kind == "words" and settings.gmm.covariance == "full",
    }
    return {key: value for key, value in values.items() if not is_ruled_out.get(key)}


def _features(
    settings: Settings, usual_kind: str, wanted: dict[str, Any], outline: Outline
) -> Features:
    has_words = settings.units.kind == "words"
    features = resolve_features(settings.features, usual_kind, outline.rate, has_words)
    if features.kind == "waveform" and usual_kind != "waveform":
        raise HybridError("features.kind=waveform needs a network that takes it; pass network=")
    has_narrow_sound = settings.augment.narrow_band or outline.narrow_share >= NARROWEST_SHARE
    if "features.mask_missing" not in wanted and has_narrow_sound:
        features = features.model_copy(update={"mask_missing": True})
    if features.kind in ("mfcc", "fbank") and features.normalize == "mean":
        return features
    if wanted.get("features.warp_voices"):
        raise HybridError(
            "features.warp_voices needs mfcc or fbank with features.normalize=mean; turn it off"
        )
    return features.model_copy(update={"warp_voices": False})


def _large_aligner(
    first: Settings, last: Settings, own: dict[str, Any], wanted: dict[str, Any], outline: Outline
) -> Settings:
    """The last model's units serve it if they have its topology; else it takes a large GMM's."""
    values = _that_fit(presets.load("large").at(outline.hours) | own, first, wanted, outline)
    if not last.units.silence_states:  # its pauses would have no state to go to
        values["units.silence_states"] = 0
    has_own_units = first.units.topology != last.units.topology
    return first.updated(
        {
            key: value
            for key, value in values.items()
            if (has_own_units if key.startswith("units.") else key not in wanted)
        }
    )
