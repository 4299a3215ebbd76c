"""Finding the recordings that a list of transcripts names."""

import collections
from collections.abc import Iterable
from pathlib import Path, PurePosixPath

from hybrid.data import audio, feature_files
from hybrid.data.paths import visible_files
from hybrid.errors import HybridError

_USUAL_FOLDERS = ("wav", "audio")


def recordings_among(files: Iterable[Path]) -> list[Path]:
    """Audio files, or if there are none, feature files."""
    files = list(files)
    sounds = [path for path in files if path.suffix.lower() in audio.SUFFIXES]
    return sounds or [path for path in files if path.suffix.lower() in feature_files.SUFFIXES]


def recordings_below(folder: Path) -> list[Path]:
    return recordings_among(visible_files(folder))


def recordings_in(path: Path) -> list[Path]:
    """Those below a folder, which must have some; or a file itself."""
    found = recordings_below(path) if path.is_dir() else [path]
    if not found:
        raise HybridError(f"{path} holds no recordings; name a folder of audio or video files")
    return found


def name_parts(name: str) -> tuple[str, ...]:
    parts = PurePosixPath(name.replace("\\", "/")).parts
    return tuple(part for part in parts if part not in ("*", "/")) or ("",)


def places_near(listing: Path) -> list[Path]:
    """Where a list's recordings may lie: below its folder, or else below the folder above."""
    folder = listing.absolute().parent
    places = folder, *(folder.parent / name for name in _USUAL_FOLDERS), folder.parent
    return [place for place in places if place != place.parent and place.is_dir()]


class Finder:
    """The recordings near a list, by name."""

    def __init__(self, listing: Path, names: Iterable[str]) -> None:
        stems = {name_parts(name)[-1] for name in names}
        self.listing = listing
        self.by_stem = collections.defaultdict[str, list[Path]](list)
        for place in places_near(listing):
            self.by_stem.clear()
            for path in recordings_below(place):
                self.by_stem[path.stem].append(path)
                self.by_stem[path.name].append(path)
            if stems & self.by_stem.keys():
                break

    def find(self, name: str, origin: str) -> Path:
        parts = name_parts(name)
        found = self.by_stem.get(parts[-1], [])
        exact = [path for path in found if path.with_suffix("").parts[-len(parts) :] == parts]
        if len(found := exact or found) != 1:
            raise HybridError(
                f"{origin}: {len(found)} recordings are named {name}; keep exactly one below "
                f"{self.listing.absolute().parent.parent}"
            )
        return found[0]
