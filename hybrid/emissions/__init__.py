"""Emission models: frames in, a table of log scores out."""

from hybrid.emissions.base import Emission
from hybrid.emissions.discrete import Discrete
from hybrid.emissions.dtw import Templates
from hybrid.emissions.gmm import Gmm
from hybrid.emissions.mlp import Neural
from hybrid.emissions.predictor import Predictor

EMISSIONS: dict[str, type[Emission]] = {
    "mlp": Neural,
    "gmm": Gmm,
    "discrete": Discrete,
    "predictor": Predictor,
    "dtw": Templates,
}
