"""An HMM's arrays as the `Model` that files hold and the training loop works on, and back."""

import numpy as np
import torch

from hybrid.arrays import run_starts
from hybrid.data.signals import as_utterance
from hybrid.emissions import Learning, OwnCode, emission_class, new_emission
from hybrid.features.frontend import FrontEnd, resolve_features
from hybrid.graph.units import FIRST, LAST, OUTSIDE, Units
from hybrid.hmm import gaussians
from hybrid.hmm.parameters import Parameters, Shape, logs
from hybrid.hmm.sequences import Sequences
from hybrid.language.lexicon import Lexicon
from hybrid.models.model import Model
from hybrid.settings import Settings, flatten
from hybrid.training.alignment import Alignment
from hybrid.training.loop import Files, execute
from hybrid.training.new_run import Extras, new_run
from hybrid.training.run import Run
from hybrid.training.stages.flat_start import labelled_sample

UNIT = "hmm"
_BUFFERS = {"means_": "means", "weights_": "weights", "emissionprob_": "probabilities"}


def is_network(settings: Settings) -> bool:
    return emission_class(settings, OwnCode()).learning is Learning.BACKPROP


def blank_model(settings: Settings, width: int) -> Model:
    features = resolve_features(settings.features, "given", None, True)
    settings = settings.model_copy(update={"features": features})
    units = Units([UNIT], [settings.units.states or 0], settings.units.topology, True)
    front_end = FrontEnd(features, width)
    return Model(
        settings=settings,
        front_end=front_end,
        units=units,
        lexicon=Lexicon({UNIT: [(UNIT,)]}),
        vocabulary=[UNIT],
        grammar="word",
        log_transitions=units.even_transitions(),
        emission=new_emission(settings, front_end.size, units, OwnCode()),
    )


def put(parameters: Parameters, shape: Shape, model: Model) -> Model:
    table = np.vstack([parameters["transmat_"], parameters["startprob_"]])
    model.log_transitions = logs(np.append(1.0, table[tuple(model.units.moves_of(0))]))
    arrays = {buffer: parameters[name] for name, buffer in _BUFFERS.items() if name in parameters}
    if "covars_" in parameters:
        arrays["covariances"] = gaussians.expanded(
            parameters["covars_"], shape, model.emission.size
        )
        arrays["centre"] = arrays["means"].reshape(-1, model.emission.size).mean(0)
    for name, values in arrays.items():
        buffer = model.emission.get_buffer(name)
        buffer.copy_(torch.tensor(values).view_as(buffer))
    return model


def parameters_of(model: Model, shape: Shape) -> Parameters:
    table = np.zeros((shape.states + 1, shape.states))
    table[tuple(model.units.moves_of(0))] = np.exp(model.log_transitions[1:])
    found = {"startprob_": table[OUTSIDE], "transmat_": table[:-1]}
    buffers = {name: value.numpy(force=True) for name, value in model.emission.state_dict().items()}
    found |= {
        name: buffers[buffer].copy() for name, buffer in _BUFFERS.items() if buffer in buffers
    }
    if "means_" in found:
        found["means_"] = found["means_"].reshape(shape.of("means_", model.emission.size))
        found["covars_"] = gaussians.compacted(buffers["covariances"], shape)
    return found


def train_in_loop(
    data: Sequences, states: np.ndarray, settings: Settings, device: torch.device
) -> Model:
    """The speech models' training loop, from a first state for each frame [N]."""
    parts = np.split(data.frames.astype(float), data.starts[1:])
    rows = [as_utterance(part, 0, UNIT, f"sequence {place}") for place, part in enumerate(parts)]
    paths = dict(zip([row.label for row in rows], np.split(states, data.starts[1:]), strict=True))

    def start(run: Run) -> None:
        for number, item in run.data.items.items():
            path = paths[item.utterance.label]
            firsts = run_starts(path)
            zeros = np.zeros_like(firsts)
            fields = (
                path[firsts],
                np.diff(firsts, append=len(path)),
                zeros,
                zeros + FIRST + LAST,
                zeros,
            )
            run.alignments[number] = Alignment(*np.array(fields, np.int32))
        run.model.emission.initialize(*labelled_sample(run))

    changes = flatten(settings.model_dump(mode="json")) | {"training.bootstrap": "flat"}
    run, (first, *rest) = new_run(rows, changes, device, Extras())
    return execute(run, [first._replace(act=start), *rest], Files())
