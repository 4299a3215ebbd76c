"""Every setting, with its default and its bounds. docs/settings.md explains them."""

import difflib
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from hybrid.errors import HybridError, refuse
from hybrid.files import read_text

LARGEST_COUNT = 65536
Count = Annotated[int, Field(ge=1, le=LARGEST_COUNT)]
CountOrZero = Annotated[int, Field(ge=0, le=LARGEST_COUNT)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Offsets = Annotated[tuple[int, ...], Field(min_length=1)]
Sharing = Literal["state", "unit", "all"] | tuple[tuple[str, ...], ...]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Features(Section):
    kind: Literal["auto", "mfcc", "fbank", "lpcc", "peaks", "waveform", "encoder", "given"] = "auto"
    sample_rate: Annotated[int, Field(ge=2000, le=192000)] | None = None
    window_ms: Annotated[float, Field(ge=2, le=500)] = 25
    hop_ms: Annotated[float, Field(ge=1, le=500)] = 10
    preemphasis: Annotated[float, Field(ge=0, le=1)] = 0.97
    bands: Annotated[int, Field(ge=4, le=256)] | None = None
    coefficients: Annotated[int, Field(ge=1, le=256)] = 13
    c0: bool = True
    deltas: Annotated[int, Field(ge=0, le=3)] | None = None
    normalize: Literal["auto", "mean", "none"] = "auto"
    prior_frames: NotNegative = 100
    range_db: Positive | None = None
    endpoints: bool = False
    whiten: bool = False
    projected: CountOrZero = 0
    mask_missing: bool = False
    raise_quiet: bool = True
    warp_voices: bool = False


class Encoder(Section):
    name: str = ""
    revision: str = ""
    digest: str = ""
    layer: Count | None = None
    unfreeze: CountOrZero = 0
    copies: Annotated[int, Field(ge=0, le=16)] = 0
    embed: bool = False


class Lexicon(Section):
    guess: bool = True
    language: Annotated[str, Field(pattern=r"^([A-Za-z]{2,3}([-_]\w+)*)?$")] = ""


class Units(Section):
    kind: Literal["auto", "words", "letters", "phones"] = "auto"
    states: Count | None = None
    state_counts: dict[str, Count] = {}
    topology: Literal["linear", "skip", "ergodic", "onset"] = "linear"
    open_end: bool = False
    silence_states: CountOrZero = 1
    context: Literal["auto", "none", "triphone", "cross-word", "biphone"] = "auto"
    tied_states: Count = 2000
    frames_per_tied_state: Count = 200
    transition_floor: Annotated[float, Field(ge=0, le=0.1)] = 1e-3


class Gmm(Section):
    mixtures: Annotated[int, Field(ge=1, le=1024)] = 8
    covariance: Literal["diagonal", "full"] = "diagonal"
    growth: Literal["split", "cluster"] = "split"
    frames_per_gaussian: NotNegative = 40
    variance_floor: Positive = 0.05


class Discrete(Section):
    codewords: Annotated[int, Field(ge=1, le=10**8)] = 256
    codebook: Literal["lbg", "kmeans", "symbols"] = "lbg"
    floor: Annotated[float, Field(gt=0, lt=1)] = 1e-4
    standardize: bool = True


class Predictor(Section):
    offsets: tuple[int, ...] = (-4,)
    form: Literal["diagonal", "full"] = "diagonal"
    edges: Literal["repeat", "zero"] = "repeat"
    sharing: Sharing = "state"
    covariance: Literal["diagonal", "full"] = "full"
    covariance_sharing: Sharing = "state"
    variance_floor: Positive = 0.05

    @model_validator(mode="after")
    def _offsets_make_sense(self) -> Self:
        if not self.offsets or 0 in self.offsets or len(set(self.offsets)) < len(self.offsets):
            raise ValueError(
                "predictor.offsets must be different from each other and from 0, which would "
                "predict a frame from itself; try [-3]"
            )
        return self


class Dtw(Section):
    metric: Literal["euclidean", "cityblock"] = "euclidean"
    templates: Count = 60


class Network(Section):
    kind: Literal["mlp", "sigmoid", "custom"] = "mlp"
    module: str = ""
    hidden: tuple[Count, ...] = (256, 256, 256)
    context: Offsets = (-12, -9, -6, -4, -2, 0, 2, 4, 6, 9, 12)
    dropout: Fraction = 0.0
    per_word: bool = False
    prior_scale: NotNegative = 1.0
    stride: Annotated[int, Field(ge=1, le=8)] = 1
    bottleneck: CountOrZero = 0
    stream: CountOrZero = 0
    filters: CountOrZero = 0
    reduced: CountOrZero = 0


class Tdnn(Section):
    kind: Literal["factorised", "gated"] = "factorised"
    layers: Annotated[int, Field(ge=1, le=64)] = 10
    width: Count = 384
    bottleneck: Count = 128
    dropout: Fraction = 0.1


class Augment(Section):
    enabled: bool = True
    tempo: Annotated[float, Field(ge=0, le=1)] = 0.2
    faster: Annotated[float, Field(ge=0, le=1)] = 0.0
    warp: Annotated[float, Field(ge=0, le=0.5)] = 0.12
    bend: Annotated[float, Field(ge=0, le=0.2)] = 0.0
    contrast: Annotated[float, Field(ge=0, le=1)] = 0.0
    equalizer_db: NotNegative = 3.5
    mismatch_db: NotNegative = 0.0
    noise: Annotated[float, Field(ge=0, le=1)] = 0.4
    sounds: Annotated[float, Field(ge=0, le=1)] = 0.5
    reverb: Annotated[float, Field(ge=0, le=1)] = 0.15
    crosstalk: Annotated[float, Field(ge=0, le=1)] = 0.0
    suppression: Annotated[float, Field(ge=0, le=1)] = 0.0
    edges: Annotated[float, Field(ge=0, le=1)] = 0.3
    band_mask: Fraction = 0.15
    time_mask: CountOrZero = 4
    gain_db: NotNegative = 0.0
    narrow_band: Annotated[float, Field(ge=0, le=1)] = 0.0
    non_speech: Annotated[float, Field(ge=0, le=0.5)] = 0.04


class Training(Section):
    start: Literal["uniform", "optimal", "kmeans", "random"] = "uniform"
    method: Literal["baum-welch", "viterbi"] = "baum-welch"
    marks: Literal["start", "fixed", "ignore"] = "start"
    iterations: CountOrZero = 16
    realign_every: CountOrZero = 1
    bootstrap: Literal["gmm", "flat"] = "gmm"
    rounds: Count = 5
    epochs: Positive | None = None
    batch_frames: Count = 1024
    criterion: Literal["cross-entropy", "soft", "mmi", "lf-mmi", "squared"] = "cross-entropy"
    mmi_weight: Annotated[float, Field(gt=0, le=1)] = 0.5
    label_smoothing: Fraction = 0.05
    optimizer: Literal["soap", "adamw", "online"] = "soap"
    learning_rate: Positive = 6e-3
    weight_decay: NotNegative = 0.05
    momentum: Fraction = 0.07
    schedule: Literal["cosine", "exponential", "plateau", "kanejiya", "constant"] = "cosine"
    theta: Fraction = 0.08
    held_out: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    mixed_precision: bool = True
    skip_unreadable: bool | None = None
    save_seconds: NotNegative = 10


class Finetune(Section):
    updates: Count = 150
    learning_rate: Positive = 3e-3
    hold: Fraction = 0.1
    blend: Fraction = 0.0
    freeze: tuple[str, ...] = ()
    replace: tuple[str, ...] = ()
    remove: tuple[str, ...] = ()
    map_frames: Positive = 5
    unsupervised: bool = False
    new_units: bool | None = None


class Timing(Section):
    durations: Literal["none", "gamma", "poisson", "gaussian", "uniform", "geometric"] = "none"
    bounded: bool = False
    min_frames: Count = 1
    max_frames: Count | None = None
    constraint: bool = False
    constraint_trim: Annotated[float, Field(ge=0, lt=0.5)] = 0.025

    @model_validator(mode="after")
    def _bounds_make_sense(self) -> Self:
        if self.max_frames is not None and self.max_frames < self.min_frames:
            raise ValueError("timing.max_frames is below timing.min_frames; raise it")
        if self.durations == "none" and (self.bounded or self.max_frames or self.min_frames > 1):
            raise ValueError("duration bounds need a density; set timing.durations too")
        return self


class Decoding(Section):
    score: Literal["viterbi", "forward"] = "viterbi"
    language_weight: NotNegative | None = None
    word_penalty: float | None = None
    search: Literal["auto", "exact", "tree"] = "auto"
    beam: Positive | None = None
    tokens: Annotated[int, Field(ge=1, le=10**8)] = 4000
    unknown_share: Fraction = 0.0
    text_share: Annotated[float, Field(gt=0, lt=1)] = 0.2
    rescorer_share: Annotated[float, Field(ge=0, lt=1)] = 0.5
    proposals: bool = False
    reject_noise: bool = True
    reject_below: Annotated[float, Field(ge=0, le=1)] = 0.0


class Alignment(Section):
    exact: bool = False
    tolerance: Positive = 1.0


class Settings(Section):
    emission: str = "mlp"
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    features: Features = Features()
    encoder: Encoder = Encoder()
    lexicon: Lexicon = Lexicon()
    units: Units = Units()
    gmm: Gmm = Gmm()
    discrete: Discrete = Discrete()
    predictor: Predictor = Predictor()
    dtw: Dtw = Dtw()
    network: Network = Network()
    tdnn: Tdnn = Tdnn()
    augment: Augment = Augment()
    training: Training = Training()
    finetune: Finetune = Finetune()
    timing: Timing = Timing()
    decoding: Decoding = Decoding()
    alignment: Alignment = Alignment()

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        network, training = self.network, self.training
        timed = self.timing.durations != "none" or self.timing.constraint
        conflicts = {
            "network.kind=sigmoid has one hidden layer; set network.hidden to one size, as in [19]":
                network.kind == "sigmoid" and len(network.hidden) != 1,
            "network.per_word and training.optimizer=online need network.kind=sigmoid":
                network.kind != "sigmoid" and (network.per_word or training.optimizer == "online"),
            "training.optimizer=online takes training.criterion cross-entropy or squared":
                training.optimizer == "online" and training.criterion.endswith(("soft", "mmi")),
            "decoding.score=forward cannot use timing settings; use decoding.score=viterbi":
                self.decoding.score == "forward" and timed,
            "decoding.search=tree cannot use timing settings or decoding.score=forward; use exact":
                self.decoding.search == "tree" and (timed or self.decoding.score == "forward"),
        }  # fmt: skip
        if found := [message for message, holds in conflicts.items() if holds]:
            raise ValueError("; ".join(found))
        return self

    def updated(self, changes: Mapping[str, Any] | None) -> "Settings":
        """A copy with changes, given as nested tables or with dotted keys."""
        values = self.model_dump()
        changes = flatten(changes or {})
        refuse("unknown settings", [_unknown(key) for key in changes if key not in DEFAULTS])
        for key, value in changes.items():
            section, _, name = key.rpartition(".")
            if DEFAULTS[key] is None and is_automatic(value):
                value = _PLAIN_DEFAULTS[key]
            if isinstance(_PLAIN_DEFAULTS[key], list) and not isinstance(value, list | tuple):
                value = [value]
            keeps_case = section == "encoder" or ":" in str(value)  # as an import path does
            if isinstance(value, str) and not keeps_case:
                value = value.strip().lower()
            (values[section] if section else values)[name] = value
        try:
            return Settings.model_validate(values)
        except ValidationError as error:
            raise HybridError("\n".join(dict.fromkeys(map(_explain, error.errors())))) from None


def flatten(values: Mapping[str, Any]) -> dict[str, Any]:
    """Settings with keys such as "gmm.mixtures"."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        is_section = isinstance(value, Mapping) and "." not in key
        for name, entry in value.items() if is_section else [("", value)]:
            path = f"{key}.{name}".strip(". ").split(".", 2)
            setting = ".".join(path[:2]).lower()
            if len(path) == 3:  # one unit's entry in units.state_counts
                entry = {**flat.get(setting, {}), path[2]: entry}
            flat[setting] = entry
    return flat


# Unless the user gives these, a preset may. Where none does, the sections above have them.
FOLLOW_THE_DATA = (
    "features.projected", "features.mask_missing", "features.warp_voices",
    "units.topology", "units.silence_states", "units.tied_states",
    "gmm.mixtures", "gmm.variance_floor",
    "network.hidden", "network.context", "network.stride", "network.stream",
    "network.filters", "network.reduced", "network.dropout",
    "tdnn.kind", "tdnn.layers", "tdnn.width", "tdnn.bottleneck",
    "augment.warp", "augment.bend", "augment.contrast", "augment.sounds", "augment.non_speech",
    "augment.tempo", "augment.noise", "augment.reverb", "augment.time_mask", "augment.gain_db",
    "training.method", "training.iterations", "training.realign_every", "training.rounds",
    "training.batch_frames", "training.criterion", "training.mmi_weight", "training.learning_rate",
    "training.weight_decay", "training.label_smoothing",
    "finetune.updates", "finetune.learning_rate", "finetune.blend", "finetune.hold",
)  # fmt: skip
_PLAIN_DEFAULTS = flatten(Settings().model_dump(mode="json"))
DEFAULTS = _PLAIN_DEFAULTS | dict.fromkeys(FOLLOW_THE_DATA)


def is_automatic(value: Any) -> bool:
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    return value is None or (isinstance(value, str) and value.strip().lower() == "auto")


def chosen(changes: Mapping[str, Any]) -> dict[str, Any]:
    """The changes that settle a value, as against leaving it automatic."""
    return {key: value for key, value in flatten(changes).items() if not is_automatic(value)}


def unusual(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Of a model's settings, those that were chosen or that differ from a small corpus's."""
    return {key: value for key, value in settings.items() if value != _PLAIN_DEFAULTS[key]}


def read_changes(
    config: Path | None, assignments: Iterable[str] = (), encoding: str | None = None
) -> dict[str, Any]:
    """The settings in a TOML file, overridden by KEY=VALUE texts."""
    try:
        changes = flatten(tomllib.loads(read_text(config, encoding))) if config else {}
    except tomllib.TOMLDecodeError as error:
        raise HybridError(
            f'{config}: {error}; write each line as key = 8 or key = "text"'
        ) from None
    refuse(
        "unknown settings", [f"{config}: {_unknown(key)}" for key in changes if key not in DEFAULTS]
    )
    typed: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise HybridError(f"--set {assignment}: write KEY=VALUE, as in --set gmm.mixtures=4")
        typed[key] = _value_of(text, isinstance(_PLAIN_DEFAULTS.get(key), list))
    return changes | flatten(typed)


def _value_of(text: str, is_list: bool) -> Any:
    if is_list:
        return [item.strip(" \"'") for item in text.strip("[]").split(",") if item.strip()]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _unknown(key: str) -> str:
    near = [name for name in DEFAULTS if name.endswith(f".{key}")] or difflib.get_close_matches(
        key, list(DEFAULTS), 2
    )
    hint = f"did you mean {' or '.join(near)}? " if near else ""
    return f"unknown setting {key!r}; {hint}`hybrid settings` lists them all"


def _explain(problem: Any) -> str:
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    return (
        f"setting {'.'.join(map(str, problem['loc'][:2]))} = {problem['input']!r}: {problem['msg']}"
    )
