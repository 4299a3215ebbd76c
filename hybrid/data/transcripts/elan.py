"""ELAN's annotation files."""

import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath
from urllib.parse import unquote, urlparse
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hybrid.data.transcripts import tiers
from hybrid.data.transcripts.marks import Transcript, is_pause
from hybrid.data.transcripts.tiers import Tier
from hybrid.data.utterance import Mark
from hybrid.errors import HybridError, refuse
from hybrid.files import read_text

SUFFIX = ".eaf"
Span = tuple[float, float]


def document_of(text: str, path: Path | str) -> Element:
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    try:
        root = ElementTree.fromstring(text.lstrip(), parser)
    except ElementTree.ParseError as error:
        raise HybridError(f"{path} is damaged ({error}); save it again from ELAN") from None
    if root.tag != "ANNOTATION_DOCUMENT":
        raise HybridError(f"{path} is no ELAN document; save it from ELAN as .eaf")
    return root


def origin_of(root: Element) -> int:
    """The milliseconds into the sound at which the document's own time begins."""
    return next((int(media.get("TIME_ORIGIN", 0)) for media in _media(root)), 0)


def media_of(path: Path, encoding: str | None) -> list[Path]:
    """The places where its recording may be, the likeliest first."""
    places = []
    for media in _media(document_of(read_text(path, encoding), path)):
        urls = filter(None, (media.get("RELATIVE_MEDIA_URL"), media.get("MEDIA_URL")))
        names = [
            unquote(urlparse(url.replace("#", "%23").replace("?", "%3F")).path) for url in urls
        ]
        places += [path.parent / name for name in names]
        places += [path.parent / PureWindowsPath(name).name for name in names]
    return places


def read_elan(path: Path, encoding: str | None, wanted: Sequence[str]) -> Transcript:
    """The tiers that are `wanted`; or else each speaker's speech, without translations."""
    source = read_text(path, encoding)
    root = document_of(source, path)
    try:
        spans = _spans(root)
    except ValueError:
        raise HybridError(f"{path} has a time that is no number; save it again from ELAN") from None
    elements = {tier.get("TIER_ID", ""): tier for tier in root.iter("TIER")}
    found = {name: _tier(name, element, spans) for name, element in elements.items()}

    def is_speech(name: str) -> bool:
        """A tier with no times of its own is a gloss, unless its parent only numbers the spans."""
        parent = found.get(elements[name].get("PARENT_REF", ""))
        has_times = elements[name].find("*/REF_ANNOTATION") is None and not _shares_spans(
            found[name]
        )
        return parent is None or has_times or tiers.is_other(parent) or not parent.marks

    if wanted:
        chosen = tiers.named(list(found.values()), wanted, path)
    else:
        chosen = tiers.of_speech([found[name] for name in found if is_speech(name)], path)
    problems = [
        f"{path}: in the tier {tier.name!r}, {one.text!r} and {other.text!r} overlap at "
        f"{other.start:.2f} s; move one, or give each speaker a tier"
        for tier in chosen
        for one, other in itertools.pairwise(tier.marks)
        if other.start < one.end and one[:2] != other[:2]
    ]
    refuse(f"{path} has annotations that overlap", problems)
    joined = [dataclasses.replace(tier, marks=_joined(tier.marks)) for tier in chosen]
    return tiers.transcript_of(joined, list(found.values()))._replace(source=source)


def _media(root: Element) -> list[Element]:
    """Sound before video."""
    return sorted(
        root.iter("MEDIA_DESCRIPTOR"), key=lambda one: "audio" not in one.get("MIME_TYPE", "")
    )


def _spans(root: Element) -> dict[str, Span]:
    """By annotation. One that lacks times has those of what it refers to, or of its neighbours."""
    origin = origin_of(root)
    slots = list(root.iter("TIME_SLOT"))
    starts: dict[str | None, float] = {}
    ends = starts.copy()
    for times, ordered in (starts, slots), (ends, slots[::-1]):
        last = 0.0
        for slot in ordered:
            if "TIME_VALUE" in slot.attrib:
                last = max(int(slot.attrib["TIME_VALUE"]) + origin, 0) / 1000
            times[slot.get("TIME_SLOT_ID")] = last
    spans = {}
    for one in root.iter("ALIGNABLE_ANNOTATION"):
        start = starts.get(one.get("TIME_SLOT_REF1"), 0.0)
        end = ends.get(one.get("TIME_SLOT_REF2"), 0.0)
        spans[one.get("ANNOTATION_ID", "")] = start, max(start, end)
    links = {
        one.get("ANNOTATION_ID", ""): one.get("ANNOTATION_REF", "")
        for one in root.iter("REF_ANNOTATION")
    }
    for _ in root.iter("TIER"):  # no chain of references is longer
        spans |= {own: spans[other] for own, other in links.items() if other in spans}
    return spans


def _tier(name: str, element: Element, spans: dict[str, Span]) -> Tier:
    marks = [
        Mark(*spans[own], text.strip())
        for one in element.iterfind("ANNOTATION/*")
        if (own := one.get("ANNOTATION_ID", "")) in spans
        and not is_pause(text := one.findtext("ANNOTATION_VALUE") or "")
    ]
    marks.sort(key=lambda mark: mark.start)
    return Tier(name, marks, element.get("PARTICIPANT", ""), element.get("LINGUISTIC_TYPE_REF", ""))


def _shares_spans(tier: Tier) -> bool:
    return len({mark[:2] for mark in tier.marks}) < len(tier.marks)


def _joined(marks: list[Mark]) -> list[Mark]:
    """The parts of one annotation have no times of their own."""
    groups = itertools.groupby(marks, lambda mark: (mark.start, mark.end))
    return [Mark(start, end, " ".join(mark.text for mark in own)) for (start, end), own in groups]
