"""Matched systems: they share all but the emission, how it learns, and its tuned weights."""

from collections.abc import Mapping
from typing import Any

from hybrid.errors import refuse
from hybrid.settings import Settings, chosen, flatten

SHARED_SECTIONS = "features.", "encoder.", "lexicon.", "units.", "timing.", "alignment.", "augment."
TUNED = "decoding.language_weight", "decoding.word_penalty"
# A GMM learns from the recordings as they are, so the others must too.
_FIXED = {"network.stride": 1, "augment.enabled": False, "augment.non_speech": 0}
_OF_THE_STATES = "features.", "units.", "network.stride"
_OF_THE_FRAMES = "features.", "encoder.", "augment."
_UNMATCHABLE = {"tdnn": "scores every third frame", "dtw": "has templates, and no states"}


def is_shared(key: str) -> bool:
    return key.startswith((*SHARED_SECTIONS, "decoding.", "network.stride")) and key not in TUNED


def check(each: Mapping[str, Mapping[str, Any]], common: Mapping[str, Any], preset: object) -> None:
    """Refuse what contradicts the matching."""
    problems = ["--matched gives each system its own preset; leave out --preset"] * bool(preset)
    for name, changes in each.items():
        own = chosen(changes)
        if reason := _UNMATCHABLE.get(str(own.get("emission")).lower()):
            problems.append(f"{name} {reason}, so it cannot be matched; leave out --matched")
        problems += [
            f"{key} is set for {name} alone, and --matched shares it; set it for all"
            for key, value in own.items()
            if is_shared(key) and common.get(key) != value
        ]
        values = Settings().updated({key: own[key] for key in own.keys() & _FIXED})
        found = values.network.stride, values.augment.enabled, values.augment.non_speech
        problems += [
            f"--matched needs {key}={str(needed).lower()}, as a GMM has; leave that out"
            for (key, needed), value in zip(_FIXED.items(), found, strict=True)
            if key in own and value != needed
        ]
        if own.get("training.bootstrap") == "flat" or own.get("encoder.unfreeze"):
            problems.append(
                "--matched starts every system from one GMM and one front end; leave out "
                "training.bootstrap and encoder.unfreeze"
            )
    refuse("some settings contradict --matched", list(dict.fromkeys(problems)))


def of_base(common: Mapping[str, Any]) -> dict[str, Any]:
    """For the GMM that gives all systems their front end, tied states and alignments."""
    kept = {key: one for key, one in common.items() if is_shared(key) or key.startswith("gmm.")}
    trains = {
        key: common[key]
        for key in common.keys()
        & {
            "seed",
            "training.iterations",
            "training.held_out",
            "training.skip_unreadable",
            "training.marks",
        }
    }
    return kept | trains | _FIXED | {"emission": "gmm"}


def on_base(changes: Mapping[str, Any], base: Mapping[str, Any]) -> dict[str, Any]:
    """For a model that starts from another. What is chosen for it holds, or is refused.

    With an encoder that the other lacks, it has its own front end.
    """
    wanted = chosen(changes)
    if wanted.get("encoder.name") and not base["encoder.name"]:
        base = {key: value for key, value in base.items() if not key.startswith(_OF_THE_FRAMES)}
    parsed = flatten(Settings().updated(wanted).model_dump(mode="json"))
    own = {key: value for key, value in parsed.items() if key in wanted}
    refuse(
        "the model to start from fixes some settings",
        [
            f"{key} is {base[key]} there; leave it out"
            for key, value in own.items()
            if key.startswith(_OF_THE_STATES) and value != base.get(key, value)
        ],
    )
    shared = {key: value for key, value in base.items() if is_shared(key) and key not in own}
    return {**changes, **shared}
