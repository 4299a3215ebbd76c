"""ARPA files of any order, gzipped or not."""

import collections
import gzip
import itertools
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybrid import limits
from hybrid.errors import HybridError
from hybrid.files import GZIP_MARK, decode_text, unreadable
from hybrid.language.mixing import merge_words
from hybrid.language.ngrams import END, MARKERS, UNKNOWN, Ngrams, blocks, model_with_rows
from hybrid.language.text import words_of
from hybrid.progress import track
from hybrid.writing import replacing

NATS = math.log(10)
NEVER = -99  # how ARPA writes log 0
HIGHEST = 10  # a backoff weight may be above 0, but not by so many powers of ten
PIECE_BYTES = 2**22
_HEADING = re.compile(rb"^[ \t]*\\(data\\|end\\|(\d{1,9})-grams:)[ \t\r]*$", re.I | re.M)
_PROMISE = re.compile(rb"ngram\s+(\d{1,9})\s*=\s*(\d{1,18})", re.I)
_MARKER_NAMES = {"!enter": "<s>", "!exit": "</s>", "!!unk": "<unk>", "[unk]": "<unk>"}
_SENTENCE_ENDS = re.compile(r"[.?!。！？؟।]+")
_FILLER = re.compile(r"-pau-|\+\+\S+\+\+|#\d+|<\w+>", re.IGNORECASE)  # SRILM's, Sphinx's, Kaldi's
# The bytes near the start of each binary form, its name, and how to get an ARPA file from it.
_BINARY_FORMS = {
    b"mmap lm http://kheafield.com": (
        "KenLM's",
        "it cannot be converted back, so give the ARPA file from which build_binary made it",
    ),
    b"Trie Language Model": ("Sphinx's", "make an ARPA file with: sphinx_lm_convert -ofmt arpa"),
    b"Darpa Trigram LM": ("Sphinx's DMP", "make an ARPA file with: sphinx_lm_convert -ofmt arpa"),
    b"SRILM_BINARY_NGRAM": ("SRILM's", "make an ARPA file with: ngram -lm FILE -write-lm OUT"),
    b"\xd6\xfd\xb2\x7e": ("OpenFst's", "give the ARPA file from which arpa2fst made it"),
}
_IS_SPACE = np.isin(np.arange(256), list(b" \t\n\r\f\v"))


class _Entries(NamedTuple):
    rows: np.ndarray  # [n, order] word ids
    log_probabilities: np.ndarray
    backoffs: np.ndarray


def is_arpa(path: Path, encoding: str | None = None) -> bool:
    named = path.name.lower().removesuffix(".gz").endswith((".arpa", ".lm"))
    return named or bool(_HEADING.search(next(_pieces(path, encoding), b"")))


def read_arpa(path: Path, encoding: str | None = None) -> Ngrams:
    """Words are normalised like transcripts; the probabilities of those that then merge add up."""
    ids: dict[bytes, int] = collections.defaultdict(lambda: len(ids))
    for marker in MARKERS:
        ids[marker.encode()] = len(ids)
    sections = _read_sections(path, encoding, ids)
    written = decode_text(b"\n".join(ids), path, encoding, as_typed=True).split("\n")
    names = [_normalized(word) for word in written]
    sections = _without_signs(sections, written, names)
    model, nodes = model_with_rows(written, [section.rows for section in sections])
    model.log_probabilities[1:] = np.nan
    for section, places in zip(sections, nodes, strict=True):
        model.log_probabilities[places] = section.log_probabilities
        histories = places < len(model.backoffs)
        model.backoffs[places[histories]] = section.backoffs[histories]
    _fill_missing(model)
    model = merge_words(model, [name or MARKERS[UNKNOWN] for name in names])
    if model.log_probabilities[1 + END] == -np.inf:  # without an end marker, any word may be last
        model.log_probabilities[1 + END] = 0.0
    return model


def write_arpa(model: Ngrams, path: Path) -> None:
    """Gzipped if the name ends in .gz."""
    with replacing(path) as file:
        zipped = path.suffix.lower() == ".gz"
        with gzip.GzipFile("", "wb", 4, file, mtime=0) if zipped else nullcontext(file) as stream:
            for text in _texts(model):
                stream.write(text.encode())


def _texts(model: Ngrams) -> Iterator[str]:
    # KenLM refuses a file of unigrams alone, so such a file gets an empty section of bigrams.
    levels = model.levels + [range(0)] * (model.order == 1)
    yield "\\data\\\n"
    yield from (f"ngram {order}={len(level)}\n" for order, level in enumerate(levels, 1))
    names = np.array(model.vocabulary, object)
    for order, level in enumerate(levels, 1):
        yield f"\n\\{order}-grams:\n"
        for block in track(blocks(level), f"writing {order}-grams"):
            rows = model.rows_of(np.arange(block.start, block.stop), order)
            texts = map(" ".join, names[rows].tolist())
            logs = (model.log_probabilities[block] / NATS).clip(NEVER, 0).tolist()
            backoffs = (model.backoffs[block] / NATS).clip(NEVER).tolist() or [0] * len(logs)
            yield "".join(
                f"{log:.6f}\t{text}\t{backoff:.6f}\n" if backoff else f"{log:.6f}\t{text}\n"
                for log, text, backoff in zip(logs, texts, backoffs, strict=True)
            )
    yield "\n\\end\\\n"


def _pieces(path: Path, encoding: str | None) -> Iterator[bytes]:
    """The text in whole lines. A small file may have been edited, so it is decoded as any text."""
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MARK) else file
            piece = stream.read(PIECE_BYTES)
            _refuse_binary(path, piece)
            if len(piece) < PIECE_BYTES or b"\0" in piece:
                yield decode_text(piece + stream.read(), path, encoding).encode()
                return
            piece = piece.removeprefix("\ufeff".encode())
            while piece:
                yield piece + stream.readline()
                piece = stream.read(PIECE_BYTES)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise HybridError(f"{path} is cut off or damaged ({error}); copy it again") from None
    except OSError as error:
        raise unreadable(path, error) from None


def _parts(path: Path, encoding: str | None) -> Iterator[tuple[bytes, int, bytes]]:
    """The text in parts, each with the heading that it stands under and its first line's number."""
    heading = b""
    line = 1
    for piece in _pieces(path, encoding):
        at = 0
        for match in _HEADING.finditer(piece) if b"\\" in piece else ():
            yield heading, line, piece[at : match.start()]
            line += piece.count(b"\n", at, match.end())
            heading = match[2] or match[1].lower()
            at = match.end()
        yield heading, line, piece[at:]
        line += piece.count(b"\n", at)


def _read_sections(path: Path, encoding: str | None, ids: dict[bytes, int]) -> list[_Entries]:
    promised: dict[int, int] = {}
    found: dict[int, list[_Entries]] = collections.defaultdict(list)
    heading = b""
    mistake = None
    # What comes before is a note, even if it shows a heading.
    parts = itertools.dropwhile(lambda part: part[0] != b"data\\", _parts(path, encoding))
    for heading, line, text in parts:
        if heading == b"end\\":
            break
        if heading == b"data\\":
            promised |= {int(order): int(count) for order, count in _PROMISE.findall(text)}
            _check_size(path, promised)
        elif mistake:
            raise mistake
        elif heading and int(heading):
            _check_size(path, promised | {int(heading): 0})
            try:
                found[int(heading)].append(_entries(text, int(heading), ids))
            except ValueError:  # held back, since the last line of a cut-off file is bad too
                mistake = _bad_line(path, text, line, int(heading))
    if not heading:
        raise HybridError(f"{path} has no line \\data\\, so it is no ARPA file; check the path")
    if heading != b"end\\":
        raise HybridError(f"{path} ends before \\end\\; it is cut off, so copy it again")
    if mistake:
        raise mistake
    for order in sorted({*promised, *found}):
        count = sum(len(part.rows) for part in found.get(order, []))
        if count != promised.get(order, count):
            raise HybridError(
                f"{path} holds {count:,} {order}-grams, but its header counts "
                f"{promised[order]:,}; copy it again, or mend the line `ngram {order}=`"
            )
    if not any(len(part.rows) for part in found.get(1, [])):
        raise HybridError(f"{path} holds no unigrams; write it again with `hybrid lm`")
    return [
        _Entries(*map(np.concatenate, zip(*found.pop(order), strict=True)))
        for order in sorted(found)
    ]


def _check_size(path: Path, promised: dict[int, int]) -> None:
    if (order := max(promised, default=0)) > limits.NGRAM_ORDER:
        raise HybridError(
            f"{path} has order {order}, and the limit is {limits.NGRAM_ORDER}; make a lower one"
        )
    if promised.get(1, 0) > limits.VOCABULARY or sum(promised.values()) > limits.NGRAMS:
        raise HybridError(
            f"{path} has {promised.get(1, 0):,} words and {sum(promised.values()):,} n-grams, and "
            f"the limits are {limits.VOCABULARY:,} and {limits.NGRAMS:,}; prune it"
        )


def _entries(text: bytes, order: int, ids: dict[bytes, int]) -> _Entries:
    """All lines at once: a loop over ten million of them would take three times as long."""
    signs = np.frombuffer(b"\n" + text, np.uint8)
    spaces = _IS_SPACE[signs]
    field_starts = np.flatnonzero(spaces[:-1] & ~spaces[1:])
    firsts = field_starts.searchsorted(np.flatnonzero(signs == ord("\n")))
    sizes = np.diff(firsts, append=len(field_starts))
    firsts, sizes = firsts[sizes > 0], sizes[sizes > 0]
    if ((sizes <= order) | (sizes > order + 2)).any():
        raise ValueError
    fields = np.array(text.split(), object)
    words = fields[firsts[:, None] + np.arange(1, order + 1)].ravel()
    rows = np.fromiter(map(ids.__getitem__, words), np.int32, len(words)).reshape(-1, order)
    backoffs = np.zeros(len(firsts), np.float32)
    has_backoff = sizes == order + 2
    backoffs[has_backoff] = _natural_logs(fields[firsts[has_backoff] + order + 1])
    return _Entries(rows, _natural_logs(fields[firsts]), backoffs)


def _natural_logs(fields: np.ndarray) -> np.ndarray:
    logs = np.fromiter(map(float, fields), float, len(fields))
    if not (logs < HIGHEST).all():
        raise ValueError
    return np.where(logs <= NEVER + 1, -np.inf, logs * NATS).astype(np.float32)


def _bad_line(path: Path, text: bytes, line: int, order: int) -> HybridError:
    """Find the first line that `_entries` refuses, by halving."""
    lines = text.split(b"\n")
    while len(lines) > 1:
        half = len(lines) // 2
        try:
            _entries(b"\n".join(lines[:half]), order, collections.defaultdict(int))
            lines = lines[half:]
            line = line + half
        except ValueError:
            lines = lines[:half]
    return HybridError(
        f"{path}, line {line}: expected a log probability, {order} word(s) and perhaps a backoff "
        f"weight; got {lines[0].decode(errors='replace').strip()[:200]!r}"
    )


def _fill_missing(model: Ngrams) -> None:
    """Pruning may leave an n-gram without its beginning, which gets its backed-off probability."""
    for order, level in enumerate(model.levels, 1):
        missing = np.isnan(model.log_probabilities[level.start : level.stop])
        nodes = level.start + np.flatnonzero(missing)
        if order == 1:
            model.log_probabilities[nodes] = -np.inf
        elif len(nodes):
            lower = model.log_probabilities_of(model.rows_of(nodes, order)[:, 1:])
            model.log_probabilities[nodes] = model.backoffs[model.parents_of(nodes)] + lower


def _normalized(word: str) -> str:
    """Empty for what is never said. A full stop ends the sentence."""
    plain = _MARKER_NAMES.get(word.lower(), word.lower())
    if plain in MARKERS:
        return plain
    if _SENTENCE_ENDS.fullmatch(word):
        return MARKERS[END]
    return "" if _FILLER.fullmatch(word) else "".join(words_of(word))


def _without_signs(
    sections: list[_Entries], written: list[str], names: list[str]
) -> list[_Entries]:
    """Less the n-grams with punctuation, unless it ends them as it ends a sentence."""
    is_unsaid = np.array([not name for name in names])
    is_stop = np.array([bool(_SENTENCE_ENDS.fullmatch(word)) for word in written])
    if not (is_unsaid | is_stop).any():
        return sections
    kept = []
    for section in sections:
        has_sign = is_unsaid[section.rows].any(1) | is_stop[section.rows[:, :-1]].any(1)
        kept.append(_Entries(*(part[~has_sign] for part in section)))
    return kept


def _refuse_binary(path: Path, start: bytes) -> None:
    for mark, (name, fix) in _BINARY_FORMS.items():
        if mark in start[: len(mark) + 4]:
            raise HybridError(f"{path} is a language model in {name} binary format; {fix}")
