"""The application, and the arguments that several commands share."""

import contextlib
import gc
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from hybrid.cli.printing import complain
from hybrid.errors import HybridError
from hybrid.version import __version__

if TYPE_CHECKING:
    from hybrid.data.outputs import Inputs
    from hybrid.data.utterance import Utterance

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"hybrid {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Hybrid HMM/MLP speech recognition. Try `hybrid recognize english talk.mp3`."""


DATA_HELP = "A CSV of path, text and speaker; a folder for each word; or another corpus form."
Data = Annotated[Path, Argument(metavar="DATA", help=DATA_HELP)]
Texts = Annotated[
    list[Path], Argument(metavar="TEXT...", help="Text files, folders of them, or corpora.")
]
ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A file, a shipped name, or a CTC model's id or folder.")
]
ModelOut = Annotated[Path, Option(metavar="MODEL", help="The model file to write.")]
FolderOut = Annotated[Path, Option(metavar="DIR", help="The folder to write to.")]
Emission = Annotated[
    str | None,
    Option(metavar="NAME", help="mlp (the default), tdnn, gmm, discrete, predictor or dtw."),
]
Emissions = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="Repeat for each system. The default is mlp and gmm."),
]
Encoder = Annotated[
    str | None,
    Option(metavar="ID-OR-FOLDER", help="Train on a pretrained encoder, as openai/whisper-base."),
]
Preset = Annotated[
    str | None,
    Option(metavar="NAME-OR-FILE", help="A design, such as large-tdnn, or a TOML file like it."),
]
Lexicon = Annotated[
    list[str] | None,
    Option(
        metavar="FILE",
        help="A dictionary, cmudict, letters, a .rules or .map file, or ipa. May be repeated.",
    ),
]
Grammar = Annotated[str | None, Option(metavar="NAME", help="word, loop, or a JSGF or ARPA file.")]
Config = Annotated[
    Path | None, Option(metavar="FILE.toml", help="Settings; `hybrid settings` lists them.")
]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="One setting. May be repeated.")
]
Seed = Annotated[
    int | None, Option(metavar="N", help="The same seed gives the same model on a CPU.")
]
Device = Annotated[str, Option(metavar="D", help="auto, cpu, cuda or cuda:N.")]
Resume = Annotated[
    bool, Option("--resume", help="Go on from MODEL.resume, which an interrupted run leaves.")
]
Metrics = Annotated[
    Path | None, Option(metavar="FILE", help="Write each step's figures as JSON Lines.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Encoding = Annotated[
    str | None,
    Option(
        metavar="NAME", help="The code page of text files that are not Unicode, such as cp1252."
    ),
]
Language = Annotated[
    str | None,
    Option(metavar="CODE", help="The text's language, such as en or nl, for its numbers."),
]
Tier = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="The tier of ELAN files or TextGrids to read. May be repeated."),
]
AllowCommands = Annotated[
    bool, Option("--allow-commands", help="Run the commands in a Kaldi wav.scp.")
]
Reject = Annotated[
    float | None, Option(metavar="P", help="Drop words with a confidence below this.")
]
OwnText = Annotated[
    list[Path] | None,
    Option(
        "--text",
        metavar="TEXT",
        help="Mix this text's words into the language model. May be repeated.",
    ),
]
Hotword = Annotated[
    list[str] | None,
    Option(metavar="PHRASE", help="A phrase to expect, perhaps as PHRASE:WEIGHT. May be repeated."),
]
Hotwords = Annotated[Path | None, Option(metavar="FILE", help="Such phrases, one on each line.")]
Rescorer = Annotated[
    str | None,
    Option(
        metavar="FILE", help="From `hybrid rescorer`, or a model that has one, such as english."
    ),
]
Noise = Annotated[
    Path | None,
    Option(metavar="DIR", help="Recordings of noise, to mix in and to learn to ignore."),
]
Cache = Annotated[Path | None, Option(metavar="DIR", help="Keep features here between runs.")]
TrustNetwork = Annotated[
    bool, Option("--trust-network", help="Import the network code that the model names.")
]


def changes_from(
    config: Path | None,
    assignments: list[str] | None,
    encoding: str | None,
    reject: float | None = None,
) -> dict[str, Any]:
    from hybrid.settings import read_changes

    changes = read_changes(config, assignments or (), encoding)
    return changes if reject is None else changes | {"decoding.reject_below": reject}


def hotwords_from(
    phrases: list[str] | None, file: Path | None, encoding: str | None
) -> dict[str, float]:
    from hybrid.decoding.hotwords import weighted

    both = weighted(file, encoding) | weighted(phrases)
    return {" ".join(words): weight for words, weight in both.items()}


def check_outputs(outputs: list[Path | None], model: str | None, *inputs: Any) -> None:
    """Against the inputs that only the command knows of; the workflow checks the others."""
    from hybrid.data.outputs import Inputs
    from hybrid.models.storage import locate

    Inputs((), model and locate(model), *inputs).check_named(*outputs)


def unprotected(
    inputs: "Inputs", utterances: list["Utterance"], targets: list[list[Path]]
) -> list[int]:
    """The places of the utterances whose results may be written. The others are reported."""
    from hybrid.data.outputs import subject_of
    from hybrid.writing import check_writable

    check_writable(targets[0][0].with_name(".any-result"))
    places = []
    for place, (utterance, paths) in enumerate(zip(utterances, targets, strict=True)):
        try:
            for path in paths:
                inputs.check_result(path, subject_of(utterance))
            places.append(place)
        except HybridError as error:
            complain(str(error))
    if not places:
        raise typer.Exit(1)
    return places


@contextlib.contextmanager
def starting_up() -> Iterator[None]:
    """Imports and models make a million objects that stay; looking for garbage there is waste."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def corpus(
    data: Path, encoding: str | None, allow_commands: bool, tier: list[str] | None
) -> list[Any]:
    from hybrid.data.corpora.detection import read_corpus

    return read_corpus(data, encoding, allow_commands, tier)
