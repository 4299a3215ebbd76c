"""Giving the run a new emission, fitted to the alignments that the old one left."""

from hybrid.emissions import new_emission
from hybrid.features.frontend import FrontEnd
from hybrid.graph.units import Units
from hybrid.settings import Settings
from hybrid.training.run import Run
from hybrid.training.stages.flat_start import labelled_sample


def restart(
    run: Run,
    settings: Settings | None = None,
    front_end: FrontEnd | None = None,
    units: Units | None = None,
) -> None:
    """Whatever is not given stays as it is."""
    old = run.model
    settings, front_end, units = (
        settings or old.settings,
        front_end or old.front_end,
        units or old.units,
    )
    emission = new_emission(settings, front_end.size, units, old.code)
    model = old.changed(settings=settings, front_end=front_end, units=units, emission=emission)
    run.model = model.to(old.device)
    emission.initialize(*labelled_sample(run))
