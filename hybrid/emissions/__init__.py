"""Emission models: frames in, a table of log scores out."""

from hybrid.emissions.base import Emission, Learning
from hybrid.emissions.kinds import EMISSIONS, OwnCode, emission_class, new_emission

__all__ = ["EMISSIONS", "Emission", "Learning", "OwnCode", "emission_class", "new_emission"]
