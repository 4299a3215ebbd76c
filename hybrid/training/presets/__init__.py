"""Designs, each in a TOML file of settings. `choice` picks among them."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from hybrid.errors import HybridError
from hybrid.files import read_text
from hybrid.settings import Positive, Section, Settings, flatten

FOLDER = Path(__file__).parent
MOST_EXTENDED = 16  # files, each on the next; more can only be a circle


class ByHours(Section):
    """A setting that follows the amount of speech: `at_one_hour` times the hours to the `power`."""

    at_one_hour: float
    power: float
    least: float | None = None
    most: float = 1e9
    step: Positive = 1

    def at(self, hours: float) -> float:
        value = self.at_one_hour * max(hours, 1e-4) ** self.power
        value = min(max(value, self.least or self.step), self.most)
        return round(round(value / self.step) * self.step, 9)


class Preset(NamedTuple):
    settings: dict[str, Any]
    aligner: dict[str, Any]
    in_stages: bool = False

    def then(self, other: "Preset") -> "Preset":
        in_stages = self.in_stages or other.in_stages
        return Preset(self.settings | other.settings, self.aligner | other.aligner, in_stages)

    def at(self, hours: float) -> dict[str, Any]:
        own = self.settings.items()
        return {key: one.at(hours) if isinstance(one, ByHours) else one for key, one in own}


def names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.toml"))


def load(*wanted: str | Path, encoding: str | None = None, depth: int = 0) -> Preset:
    """Ours by name, or a user's files. A later one's settings take the place of an earlier's."""
    found = Preset({}, {})
    for name in wanted:
        is_ours = str(name).lower() in names()
        path = FOLDER / f"{str(name).lower()}.toml" if is_ours else Path(name)
        if not path.is_file():
            raise HybridError(
                f"there is no preset {name}; name a TOML file, or {', '.join(names())}"
            )
        if depth > MOST_EXTENDED:
            raise HybridError(f"{path} extends itself; take that out")
        try:
            values = tomllib.loads(read_text(path, encoding))
            extends = values.pop("extends", [])
            own = _preset_of(values)
            Settings().updated(own.at(1.0)).updated(own.aligner)
        except (tomllib.TOMLDecodeError, ValidationError, HybridError, AttributeError) as error:
            raise HybridError(f"{path}: {error}") from None
        bases = map(str, extends if isinstance(extends, list) else [extends])
        places = [base if base.lower() in names() else path.parent / base for base in bases]
        found = found.then(load(*places, encoding=encoding, depth=depth + 1)).then(own)
    return found


def _preset_of(values: dict[str, Any]) -> Preset:
    aligner = flatten(values.pop("aligner", {}))
    in_stages = bool(values.pop("in_stages", False))
    settings = flatten(values)
    for key, value in settings.items():
        if isinstance(value, Mapping) and "at_one_hour" in value:
            settings[key] = ByHours.model_validate(value)
    return Preset(settings, aligner, in_stages)
