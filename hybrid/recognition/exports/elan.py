"""Results as tiers of an ELAN file: a new one, or a copy of the user's own."""

import datetime
import itertools
import os
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from hybrid.data.transcripts import elan
from hybrid.data.utterance import Utterance
from hybrid.recognition.exports.tiers import Tier

LINGUISTIC_TYPE = "hybrid"
_SCHEMA = "{http://www.w3.org/2001/XMLSchema-instance}noNamespaceSchemaLocation"
_NO_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def render(tiers: list[Tier], utterance: Utterance, folder: Path) -> str:
    """For a file in `folder`. A tier whose name is taken gets a number."""
    is_copy = utterance.origin.lower().endswith(elan.SUFFIX) and utterance.source
    root = elan.document_of(utterance.source, utterance.origin) if is_copy else _empty()
    _link(root, utterance.path, folder)
    origin = elan.origin_of(root)
    order = _child(root, "TIME_ORDER", after="HEADER")
    taken = {value for element in root.iter() for value in element.attrib.values()}
    slot_names = (name for n in itertools.count(1) if (name := f"ts{n}") not in taken)
    counter = root.find("HEADER/PROPERTY[@NAME='lastUsedAnnotationId']")
    used = [int(name[1:]) for name in taken if re.fullmatch("a[0-9]{1,15}", name)]
    numbers = itertools.count(max(used, default=0) + 1)
    names = {tier.get("TIER_ID") for tier in root.iter("TIER")}

    def slot_at(seconds: float) -> str:
        name = next(slot_names)
        value = max(round(1000 * seconds) - origin, 0)
        _add(order, "TIME_SLOT", TIME_SLOT_ID=name, TIME_VALUE=str(value))
        return name

    for tier in tiers:
        own = tier.name + f"@{tier.speaker}" * bool(tier.speaker)
        name = next(
            one for n in itertools.count(1) if (one := own + f" {n}" * (n > 1)) not in names
        )
        element = _insert(root, "TIER", after="TIER TIME_ORDER")
        element.attrib = {"LINGUISTIC_TYPE_REF": LINGUISTIC_TYPE, "TIER_ID": _NO_XML.sub("", name)}
        if tier.speaker:
            element.set("PARTICIPANT", _NO_XML.sub("", tier.speaker))
        for start, end, label in tier.intervals:
            annotation = _add(_add(element, "ANNOTATION"), "ALIGNABLE_ANNOTATION")
            annotation.set("ANNOTATION_ID", f"a{next(numbers)}")
            annotation.set("TIME_SLOT_REF1", slot_at(start))
            annotation.set("TIME_SLOT_REF2", slot_at(end))
            _add(annotation, "ANNOTATION_VALUE").text = _NO_XML.sub("", label)
        ElementTree.indent(element, "    ", 1)
    ElementTree.indent(order, "    ", 1)
    if counter is not None:
        counter.text = str(next(numbers) - 1)
    if root.find(f"LINGUISTIC_TYPE[@LINGUISTIC_TYPE_ID='{LINGUISTIC_TYPE}']") is None:
        kind = _insert(root, "LINGUISTIC_TYPE", after="LINGUISTIC_TYPE TIER TIME_ORDER")
        kind.attrib = {"LINGUISTIC_TYPE_ID": LINGUISTIC_TYPE, "TIME_ALIGNABLE": "true"}
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _empty() -> Element:
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    root = Element("ANNOTATION_DOCUMENT", AUTHOR="", DATE=now, FORMAT="3.0", VERSION="3.0")
    root.set(_SCHEMA, "http://www.mpi.nl/tools/elan/EAFv3.0.xsd")
    _add(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    return root


def _link(root: Element, recording: Path, folder: Path) -> None:
    """So that ELAN finds the recording from the file's own folder."""
    header = _child(root, "HEADER", after="LICENSE")
    listed = header.findall("MEDIA_DESCRIPTOR")
    if not listed:
        kind = "audio/x-wav" if recording.suffix.lower() == ".wav" else "audio/*"
        listed = [
            Element("MEDIA_DESCRIPTOR", MEDIA_URL=recording.absolute().as_uri(), MIME_TYPE=kind)
        ]
        header.insert(0, listed[0])
    for media in listed:
        if len(listed) == 1 or media.get("MEDIA_URL", "").endswith(recording.name):
            relative = Path(os.path.relpath(recording, folder)).as_posix()
            media.set("RELATIVE_MEDIA_URL", relative if relative[0] == "." else f"./{relative}")


def _add(parent: Element, tag: str, **attributes: str) -> Element:
    return ElementTree.SubElement(parent, tag, dict(attributes))


def _child(root: Element, tag: str, after: str) -> Element:
    found = root.find(tag)
    return _insert(root, tag, after) if found is None else found


def _insert(root: Element, tag: str, after: str) -> Element:
    """After the last child that has one of those tags, as the schema fixes their order."""
    places = [place for place, child in enumerate(root, 1) if child.tag in after.split()]
    element = Element(tag)
    element.tail = "\n    "
    root.insert(max(places, default=0), element)
    return element
