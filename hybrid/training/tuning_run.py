"""Setting up a run that changes no acoustics, and only tunes the decoder on given recordings."""

from collections.abc import Mapping, Sequence
from typing import Any

from hybrid.data.utterance import Utterance
from hybrid.decoding.configure import reconfigured
from hybrid.errors import HybridError
from hybrid.models.model import Model
from hybrid.training.corpus import inventory
from hybrid.training.corpus.reading import Reading
from hybrid.training.run import Run, Step
from hybrid.training.stages.tuning import tune_decoding

FREE = {"decoding.language_weight": None, "decoding.word_penalty": None}


def tuning_run(
    model: Model, utterances: Sequence[Utterance], changes: Mapping[str, Any]
) -> tuple[Run, list[Step]]:
    """The run works on a copy; `model` stays as it is. A weight in `changes` is not tuned."""
    model = reconfigured(model, None, None, None, changes, None)
    if model.grammar == "word":
        raise HybridError(
            "a model of single words has no weights to tune; give it another --grammar first"
        )
    lexicon = None if model.settings.units.kind == "words" else model.lexicon
    reading = Reading(inventory.as_said(utterances, lexicon, model.settings.lexicon.language), {})
    reading.outline()
    as_given = model.settings.updated({"training.skip_unreadable": False, "encoder.copies": 0})
    data = reading.dataset([model.front_end], as_given, model.cache.folder if model.cache else None)
    data.held_out = set(data.items)
    own = model.changed(tables=dict(model.tables), history=[])
    return Run(model.settings.updated(FREE | dict(changes)), data, own), [
        Step("tuning", tune_decoding)
    ]
