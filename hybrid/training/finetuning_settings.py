"""The defaults of a fine-tuning, which follow the model and the amount of speech."""

from collections.abc import Collection, Sequence
from typing import Any

from hybrid.data.utterance import Utterance
from hybrid.decoding.tree import needs_tree
from hybrid.language.text import words_of
from hybrid.models.model import Model
from hybrid.settings import Settings
from hybrid.training import presets

# Less speech has too few of each phone's contexts, and a network would forget the others.
ENOUGH_HOURS = 0.25
LEAST_UPDATES = 15
GENTLE_RATE = 5e-4
MOST_HOLD = 0.6
MOST_BLEND = 0.6
SMALL_BATCH, LARGE_BATCH = 2400, 4800  # frames, for less than an hour and for more
# One voice is to be fitted closely, and many teach a network enough by themselves.
FEW_VOICES = range(2, 20)


def is_on_few_voices(model: Model, utterances: Sequence[Utterance]) -> bool:
    """Whether a deep network of phones is to learn single words from a few speakers."""
    settings = model.settings
    is_deep = settings.training.criterion == "lf-mmi" and settings.units.kind != "words"
    speakers = {one.speaker for one in utterances}
    return is_deep and _are_single_words(utterances) and len(speakers) in FEW_VOICES


def _is_on_small_loop(model: Model, utterances: Sequence[Utterance]) -> bool:
    is_deep = model.settings.training.criterion == "lf-mmi"
    is_small_loop = model.grammar == "loop" and not needs_tree(model)
    return is_deep and is_small_loop and not _are_single_words(utterances)


def _are_single_words(utterances: Sequence[Utterance]) -> bool:
    return all(len(words_of(one.text)) <= 1 for one in utterances)


def trust_in(hours: float) -> float:
    """How far that much speech may move a model, up to 1. A few takes cover a whole word (0 h)."""
    return min((hours / ENOUGH_HOURS) ** 0.5, 1.0) if hours else 1.0


def steps_for(settings: Settings, hours: float) -> dict[str, Any]:
    """How many steps the network takes on enough speech, and how large."""
    if settings.emission == "tdnn" or settings.network.stream or settings.encoder.unfreeze:
        return presets.load("finetune-deep").at(hours)
    own = presets.load("waveform").settings if settings.features.kind == "waveform" else {}
    return {key: value for key, value in own.items() if key.startswith("finetune.")}


def suited_settings(
    model: Model, hours: float, utterances: Sequence[Utterance], chosen: Collection[str]
) -> dict[str, Any]:
    """`hours` is 0 for whole words. A user who has `chosen` how far to move is not held back."""
    settings = model.settings
    suited = steps_for(settings, hours)
    batch = SMALL_BATCH if hours < 1 else LARGE_BATCH  # the parent's may suit a far larger corpus
    suited["training.batch_frames"] = min(batch, settings.training.batch_frames)
    if is_on_few_voices(model, utterances):
        suited |= presets.load("finetune-few-voices").settings
    if _is_on_small_loop(model, utterances):
        suited |= presets.load("finetune-small-loop").settings
    trust = trust_in(hours)
    if trust == 1 or "finetune.updates" in chosen or "finetune.learning_rate" in chosen:
        return suited
    usual = settings.updated(suited).finetune
    return suited | {
        "finetune.updates": max(round(usual.updates * trust), LEAST_UPDATES),
        "finetune.learning_rate": min(usual.learning_rate, GENTLE_RATE) * trust**0.5,
        "finetune.hold": max(usual.hold, MOST_HOLD * (1 - trust**2)),
        "finetune.blend": max(usual.blend, MOST_BLEND * (1 - trust**2)),
    }
