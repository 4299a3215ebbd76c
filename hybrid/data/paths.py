"""Paths as manifests give them, and safe names for output files."""

import collections
import os
import re
import unicodedata
from pathlib import Path


def locate(written: str, *folders: Path) -> tuple[Path, int | None]:
    """The file that a list means, looked for in each folder, and any ":offset" into an archive."""
    archive = re.fullmatch(r"(.+[^\W_]):([0-9]{1,18})", written)
    archive = None if os.path.exists(folders[0] / written) else archive
    written, offset = (archive[1], int(archive[2])) if archive else (written, None)
    if os.path.exists(folders[0] / written):
        return folders[0] / written, offset
    portable = os.path.expanduser(written.replace("\\", "/"))
    spellings = [
        written,
        portable,
        *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD")),
    ]
    tried = (folder / spelling for folder in folders for spelling in spellings)
    return next((path for path in tried if os.path.exists(path)), folders[0] / portable), offset


def visible_files(folder: Path) -> list[Path]:
    """Every file below a folder, in order, but for hidden ones and what macOS adds to archives."""
    found = []
    for root, folders, names in os.walk(folder, followlinks=True):
        ancestors = {parent.resolve() for parent in (Path(root), *Path(root).parents)}
        folders[:] = [
            name
            for name in folders
            if not name.startswith((".", "__MACOSX"))
            and Path(root, name).resolve() not in ancestors
        ]
        found += [Path(root, name) for name in names if not name.startswith(".")]
    return sorted(found)


def files_in(folder: Path) -> list[Path]:
    """The visible files of one folder, in order; none if it cannot be listed."""
    try:
        with os.scandir(folder) as entries:
            names = [one.name for one in entries if one.is_file() and not one.name.startswith(".")]
    except (OSError, ValueError):
        return []
    return [folder / name for name in sorted(names)]


def safe_name(wanted: str) -> str:
    """A file name that stays inside its folder."""
    name = re.sub(r'[\x00-\x1f\x7f/\\:*?"<>|]|^\.', "_", wanted) or "_"
    return unicodedata.normalize("NFC", os.fsencode(name)[:200].decode(errors="ignore")) or "_"


def safe_names(wanted: list[str]) -> list[str]:
    """Safe names that differ, even where case does not count. None takes another's own."""
    names = list(map(safe_name, wanted))
    reserved = {name.casefold() for name in names}
    uses = collections.Counter[str]()
    for place, name in enumerate(names):
        uses[name.casefold()] += 1
        if uses[name.casefold()] > 1:
            while (numbered := f"{name}-{uses[name.casefold()]}").casefold() in reserved:
                uses[name.casefold()] += 1
            names[place] = numbered
    return names
