"""Transcripts in other tools' files: HTK labels and MLFs, TextGrids, and Sphinx lists."""

import re
import tempfile
from pathlib import Path, PurePosixPath

from hybrid.data import audio, feature_files
from hybrid.data.paths import visible_files
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, refuse
from hybrid.files import numbered_lines, read_text

TRANSCRIPT_SUFFIXES = (".lab", ".txt", ".textgrid")
_PAUSES = {"sil", "sp", "!enter", "!exit", "sent-start", "sent-end"}


def recordings_below(folder: Path) -> list[Path]:
    """Audio files, or if there are none, feature files."""
    files = visible_files(folder)
    sounds = [path for path in files if path.suffix.lower() in audio.SUFFIXES]
    return sounds or [path for path in files if path.suffix.lower() in feature_files.SUFFIXES]


def read_transcript(path: Path, encoding: str | None) -> str:
    if path.suffix.lower() == ".textgrid":
        return _textgrid_words(path, encoding)
    lines = [line for _, line in numbered_lines(path, encoding)]
    if path.suffix.lower() == ".lab" and (
        len(lines) > 1 or re.match(r"\d+\s+\d{5,}\s", "".join(lines))
    ):
        return _htk_words(lines)
    return " ".join(lines)


def read_mlf(path: Path, encoding: str | None) -> list[Utterance]:
    entries: list[tuple[str, int, list[str]]] = []
    is_open = False
    for number, line in numbered_lines(path, encoding):
        if line == "." or line.startswith("#!MLF"):
            is_open = False
        elif is_open and not re.fullmatch(r'".*\.(lab|rec)"', line):
            entries[-1][2].append(line)
        elif re.fullmatch(r'"[^"]+"|\S+\.(lab|rec)', line):
            entries.append((re.sub(r"\.\w+$", "", line.strip('"')), number, []))
            is_open = True
        else:
            raise HybridError(
                f'{path}, line {number}: expected a name such as "*/take1.lab"; got {line!r}'
            )
    return _matched(path, [(name, number, _htk_words(lines)) for name, number, lines in entries])


def read_sphinx(path: Path, encoding: str | None) -> list[Utterance]:
    """`path` is either of the pair NAME.fileids and NAME.transcription."""
    transcription = path.with_suffix(".transcription")
    ids = [line for _, line in numbered_lines(path.with_suffix(".fileids"), encoding)]
    lines = list(numbered_lines(transcription, encoding))
    if len(ids) != len(lines):
        raise HybridError(
            f"{transcription} has {len(lines)} lines but its .fileids has {len(ids)}; make them "
            "match"
        )
    by_stem = {_parts(name)[-1]: name for name in ids}
    entries = []
    for name, (number, line) in zip(ids, lines, strict=True):
        if tagged := re.fullmatch(r"(.*)\(([^()]+)\)", line):
            line, stem = tagged[1], _parts(tagged[2].strip())[-1]
            if stem not in by_stem:
                raise HybridError(
                    f"{transcription}, line {number}: {stem} is not in the .fileids; add it there"
                )
            name = name if _parts(name)[-1] == stem else by_stem[stem]
        entries.append((name, number, re.sub(r"\(\d+\)|\+\+\S+\+\+", "", line).strip()))
    return _matched(transcription, entries)


def _parts(name: str) -> tuple[str, ...]:
    return tuple(part for part in PurePosixPath(name.replace("\\", "/")).parts if part != "*") or (
        "",
    )


def _matched(listing: Path, entries: list[tuple[str, int, str]]) -> list[Utterance]:
    """Find each name's recording below the list's folder, or else below the folder above."""
    folder = listing.absolute().parent
    by_stem: dict[str, list[Path]] = {}
    for root in folder, folder.parent / "wav", folder.parent:
        for path in recordings_below(root) if root != root.parent else []:
            by_stem.setdefault(path.stem, []).append(path)
        if any(_parts(name)[-1] in by_stem for name, _, _ in entries):
            break
    utterances, problems = [], []
    for name, number, text in entries:
        parts, origin = _parts(name), f"{listing}, line {number}"
        found = by_stem.get(parts[-1], [])
        found = [
            path for path in found if path.with_suffix("").parts[-len(parts) :] == parts
        ] or found
        if len(found) == 1:
            utterances.append(
                Utterance(found[0], text, parts[-2] if len(parts) > 1 else "", origin=origin)
            )
        else:
            problems.append(
                f"{origin}: {len(found)} recordings are named {name}; keep exactly one below "
                f"{folder.parent}"
            )
    refuse(f"{listing} and its recordings disagree", problems)
    return utterances


def _htk_words(lines: list[str]) -> str:
    """Lines are [start [end]] label [score] [word]; a second label is the word above a phone."""
    rows = []
    for line in lines[: lines.index("///")] if "///" in lines else lines:
        timed = re.fullmatch(r"\d+\s+(?:\d+\s+)?(\S+)(.*)", line)
        above = (
            [field for field in timed[2].split() if not re.fullmatch(r"-?\d+\.\d*", field)]
            if timed
            else []
        )
        rows.append((timed[1] if timed else line, above))
    has_words = any(above for _, above in rows)
    words = [above[-1] for _, above in rows if above] if has_words else [label for label, _ in rows]
    return " ".join(_unescaped(word) for word in words if word.lower() not in _PAUSES)


def _unescaped(word: str) -> str:
    """HTK writes bytes outside ASCII as octal escapes."""
    raw = re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), word.encode())
    return raw.decode(errors="replace").replace("\\", "")


def _textgrid_words(path: Path, encoding: str | None) -> str:
    from praatio import textgrid

    text = read_text(path, encoding)
    with tempfile.TemporaryDirectory() as folder:  # praatio reads only files, in two encodings
        clean = Path(folder, "clean.TextGrid")
        clean.write_text(text + "\n", encoding="utf-8")
        try:
            grid = textgrid.openTextgrid(str(clean), False, "silence", "rename")
        except Exception as error:  # praatio signals damage in many ways
            raise HybridError(
                f"{path} is not a readable TextGrid ({error}); save it again from Praat"
            ) from None
    tiers = [tier for tier in grid.tiers if isinstance(tier, textgrid.IntervalTier)]
    named = [
        tier
        for tier in tiers
        if re.search("word|ort|transcri|text|sentence|utterance", tier.name.lower())
    ]
    if not named and len(tiers) != 1:
        raise HybridError(f"{path}: cannot tell which tier holds the words; name it 'words'")
    return " ".join(
        entry.label for entry in (named or tiers)[0].entries if entry.label.lower() not in _PAUSES
    )
