"""The defaults of a fine-tuning, which follow the model, the task and the amount of speech."""

from collections.abc import Sequence
from typing import Any

from hybrid.data.utterance import Utterance
from hybrid.language.text import words_of
from hybrid.models.model import Model
from hybrid.recognition.tree_decoder import needs_tree
from hybrid.settings import DEFAULTS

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


def suited_settings(model: Model, hours: float, utterances: Sequence[Utterance]) -> dict[str, Any]:
    """For a model that already has the task's grammar. `hours` is 0 for whole words."""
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
        suited["training.criterion"] = "mmi"  # its own words are better rivals than all phones
        return suited | (BOLD if hours > BOLD_HOURS else {})
    return suited


def _are_single_words(utterances: Sequence[Utterance]) -> bool:
    return all(len(words_of(one.text)) <= 1 for one in utterances)
