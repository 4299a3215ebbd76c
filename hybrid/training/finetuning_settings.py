"""The defaults of a fine-tuning, which follow the model, the task and the amount of speech."""

from collections.abc import Collection, Sequence
from typing import Any

from hybrid.data.utterance import Utterance
from hybrid.decoding.tree import needs_tree
from hybrid.language.text import words_of
from hybrid.models.model import Model
from hybrid.settings import DEFAULTS

# Less speech has too few of each phone's contexts, and a network would forget the others.
ENOUGH_HOURS = 0.25
LEAST_UPDATES, GENTLE_RATE = 15, 5e-4
MOST_HOLD, MOST_BLEND = 0.6, 0.6
# With this much speech of a small loop, a network need not stay near its parent.
BOLD, BOLD_HOURS = {"finetune.learning_rate": 2e-3, "finetune.hold": 0.0}, 0.25
# One voice is to be fitted closely, and many teach a network enough by themselves.
FEW_VOICES = range(2, 20)
# Single words are easy, so a deep network would learn little but those voices and microphones.
# It hears them much changed and with the pauses that recognition adds, and then goes halfway back
# to its parent, which knows more voices.
ON_FEW_VOICES = {
    "finetune.learning_rate": 2e-3,
    "finetune.blend": 0.5,
    "augment.tempo": 0.25,
    "augment.warp": 0.14,
    "augment.bend": 0.08,
    "augment.contrast": 0.3,
    "augment.equalizer_db": 7.0,
    "augment.noise": 0.6,
    "augment.reverb": 0.25,
    "augment.edges": 0.5,
}


def is_on_few_voices(model: Model, utterances: Sequence[Utterance]) -> bool:
    """Whether a deep network of phones is to learn single words from a few speakers."""
    settings, speakers = model.settings, {one.speaker for one in utterances}
    is_deep = settings.training.criterion == "lf-mmi" and settings.units.kind != "words"
    return is_deep and len(speakers) in FEW_VOICES and _are_single_words(utterances)


def trust_in(hours: float) -> float:
    """How far that much speech may move a model, up to 1. A few takes cover a whole word (0 h)."""
    return min((hours / ENOUGH_HOURS) ** 0.5, 1.0) if hours else 1.0


def suited_settings(
    model: Model, hours: float, utterances: Sequence[Utterance], chosen: Collection[str]
) -> dict[str, Any]:
    """For a model that already has the task's grammar. `hours` is 0 for whole words.

    A user who has `chosen` how far to move is not held back for having little speech.
    """
    suited, trust = _for_enough_speech(model, hours, utterances), trust_in(hours)
    if trust == 1 or "finetune.updates" in chosen or "finetune.learning_rate" in chosen:
        return suited
    usual = model.settings.updated(suited).finetune
    return suited | {
        "finetune.updates": max(round(usual.updates * trust), LEAST_UPDATES),
        "finetune.learning_rate": min(usual.learning_rate, GENTLE_RATE) * trust**0.5,
        "finetune.hold": max(usual.hold, MOST_HOLD * (1 - trust)),
        "finetune.blend": max(usual.blend, MOST_BLEND * (1 - trust)),
    }


def _for_enough_speech(
    model: Model, hours: float, utterances: Sequence[Utterance]
) -> dict[str, Any]:
    settings = model.settings
    afresh = type(model.emission).suited_settings(settings, hours, chosen=DEFAULTS)
    suited = {key: value for key, value in afresh.items() if key.startswith("finetune.")}
    if batch := afresh.get("training.batch_frames"):  # the parent's may suit a far larger corpus
        suited["training.batch_frames"] = min(batch, settings.training.batch_frames)
    if is_on_few_voices(model, utterances):
        return suited | ON_FEW_VOICES
    is_small_loop = model.grammar == "loop" and not needs_tree(model)
    has_phrases = not _are_single_words(utterances)
    if settings.training.criterion == "lf-mmi" and is_small_loop and has_phrases:
        suited["training.criterion"] = (
            "mmi"  # its own words are better alternatives than all phones
        )
        return suited | (BOLD if hours > BOLD_HOURS else {})
    return suited


def _are_single_words(utterances: Sequence[Utterance]) -> bool:
    return all(len(words_of(one.text)) <= 1 for one in utterances)
