"""Telling the user when a recording is beyond a model."""

from hybrid.decoding.results import Recognition
from hybrid.errors import HybridError
from hybrid.models.model import Model
from hybrid.progress import log, some_of
from hybrid.recognition.written import hears_english_sentences

LEAST_CONFIDENCE = 0.7
LEAST_WORDS = 20  # fewer may be one hard sentence


def is_beyond(model: Model, result: Recognition | HybridError) -> bool:
    """Only fitted confidences tell how many words are wrong."""
    if isinstance(result, HybridError) or "calibration" not in model.tables:
        return False
    return len(result.words) >= LEAST_WORDS and result.confidence < LEAST_CONFIDENCE


def warn_of_doubt(model: Model, labels: list[str]) -> None:
    if not labels:
        return
    advice = "check the language, or fine-tune the model on such speech"
    if hears_english_sentences(model) and not model.settings.encoder.name:
        advice = "for English, the model `english-large` makes far fewer errors"
    log.warning(
        f"{some_of(labels, 5)}: this speech is beyond the model, and more than "
        f"{1 - LEAST_CONFIDENCE:.0%} of its words are likely wrong; {advice}"
    )
