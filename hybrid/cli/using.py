"""The commands that use or describe a model, a corpus or the settings."""

import enum
import json as json_module
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

import hybrid
from hybrid.cli import options
from hybrid.cli.printing import complain, plain, show, show_evaluation, show_json
from hybrid.errors import HybridError, refuse
from hybrid.progress import log, some_of, track

Reject = Annotated[
    float | None, Option(metavar="P", help="Drop words with a confidence below this.")
]


class Format(enum.StrEnum):
    textgrid = "textgrid"
    ctm = "ctm"
    json = "json"


def recognize(
    model: options.ModelName,
    audio: Annotated[
        list[str], Argument(metavar="AUDIO...", help="Recordings, in any common format.")
    ],
    json: options.Json = False,
    grammar: options.Grammar = None,
    lexicon: options.Lexicon = None,
    nbest: Annotated[
        int, Option(metavar="N", min=0, max=1000, help="Also give the N best texts.")
    ] = 0,
    reject: Reject = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    trust_network: options.TrustNetwork = False,
    encoding: options.Encoding = None,
) -> None:
    """Print the words in recordings."""
    from hybrid.data.exports import as_json
    from hybrid.data.signals import as_utterance

    recognizer = _open(
        model, device, trust_network, grammar, lexicon, assignments, encoding, reject
    )
    failed = False
    for path, result in zip(
        audio,
        recognizer._recognize_each([as_utterance(path) for path in audio], nbest),
        strict=True,
    ):
        if isinstance(result, HybridError):
            complain(str(result))
            failed = True
        elif json:
            show_json(as_json(path, result))
        else:
            show(f"{plain(path, one_line=True)}\t{result.text}" if len(audio) > 1 else result.text)
            for other in result.alternatives:
                show(f"  {other.score:10.1f}  {other.text}")
    raise Exit(failed)


def evaluate(
    model: options.ModelName,
    data: options.Data,
    json: options.Json = False,
    grammar: options.Grammar = None,
    lexicon: options.Lexicon = None,
    reject: Reject = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    trust_network: options.TrustNetwork = False,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Count a model's word errors, by kind and by speaker."""
    utterances = options.corpus(data, encoding, allow_commands)
    result = hybrid.evaluate(
        _open(model, device, trust_network, grammar, lexicon, assignments, encoding, reject),
        utterances,
    )
    (show_json if json else show_evaluation)(result.summary())
    raise Exit(bool(result.unreadable))


def align(
    model: options.ModelName,
    data: options.Data,
    out: options.FolderOut,
    form: Annotated[
        Format, Option("--format", case_sensitive=False, help="What to write.")
    ] = Format.textgrid,
    lexicon: options.Lexicon = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    trust_network: options.TrustNetwork = False,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Find when each word and phone of the transcripts is said."""
    from hybrid.data.exports import SUFFIXES, write_alignment
    from hybrid.data.paths import safe_names
    from hybrid.files import check_writable
    from hybrid.language.text import words_of

    utterances = options.corpus(data, encoding, allow_commands)
    names = safe_names([utterance.name or utterance.path.stem for utterance in utterances])
    check_writable(out / f"{names[0]}{SUFFIXES[form]}")
    sources = {Path(one.origin).resolve() for one in utterances if one.origin}
    if any((out / f"{name}{SUFFIXES[form]}").resolve() in sources for name in names):
        raise HybridError(
            f"the alignments would replace the transcripts in {out}; choose another --out"
        )
    recognizer = _open(model, device, trust_network, None, lexicon, assignments, encoding)
    refuse(
        f"{data} cannot be aligned",
        recognizer._model.compiler.problems(
            [word for one in utterances for word in words_of(one.text)]
        ),
    )
    failures = 0
    for utterance, name in track(list(zip(utterances, names, strict=True)), "aligning"):
        try:
            result = recognizer.align(utterance, utterance.text)
        except HybridError as error:
            complain(str(error))
            failures += 1
            continue
        path = write_alignment(result, utterance.path, out, name, form)
        if name != (utterance.name or utterance.path.stem):
            log.warning(f"{utterance.label} is in {path}, since its own name was taken or unsafe")
    log.info(f"aligned {len(utterances) - failures} of {len(utterances)} recordings into {out}")
    raise Exit(bool(failures))


def check(
    data: options.Data,
    lexicon: options.Lexicon = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """List all of a corpus's problems."""
    from hybrid.evaluation.inspection import inspect
    from hybrid.language.text import words_of
    from hybrid.recognition.configure import lexicon_from

    utterances = options.corpus(data, encoding, allow_commands)
    problems, seconds = inspect(utterances, lexicon_from(lexicon, encoding))
    words = sorted({word for utterance in utterances for word in words_of(utterance.text)})
    speakers = sorted({utterance.speaker for utterance in utterances} - {""})
    for kind, message in problems:
        show(f"{kind}: {plain(message, one_line=True)}")
    show(f"{len(utterances)} recordings, {seconds / 60:.1f} minutes, {len(problems)} problem(s)")
    show(f"{len(words)} words: {some_of(words)}")
    show(f"{len(speakers)} named speakers: {plain(some_of(speakers), one_line=True)}")
    raise Exit(bool(problems))


def info(model: options.ModelName, json: options.Json = False) -> None:
    """Describe a model. This never runs code that the model names."""
    from hybrid.models.checkpoint import describe
    from hybrid.settings import DEFAULTS

    facts = describe(model)
    if json:
        show_json(facts)
        return
    facts["vocabulary"] = f"{len(facts['vocabulary'])} words: {some_of(facts['vocabulary'])}"
    facts["units"] = f"{len(facts['units'])}: {some_of(facts['units'])}"
    changed, _ = facts.pop("settings"), facts.pop("history")
    for name, value in facts.items():
        show(f"{name.replace('_', ' ')}: {value}")
    show("settings that were chosen or differ from the defaults:")
    for key, value in changed.items():
        if value != DEFAULTS[key]:
            show(f"  {key} = {json_module.dumps(value)}")


def settings() -> None:
    """Print every setting with its default, as a file for --config."""
    from hybrid.settings import DEFAULTS

    for key, value in DEFAULTS.items():
        show(f"{key} = {json_module.dumps('auto' if value is None else value)}")


def _open(
    model: str,
    device: str,
    trust_network: bool,
    grammar: str | None,
    lexicon: list[str] | None,
    assignments: list[str] | None,
    encoding: str | None,
    reject: float | None = None,
) -> "hybrid.Recognizer":
    changes = options.changes_from(None, assignments, encoding)
    if reject is not None:
        changes["decoding.reject_below"] = reject
    recognizer = hybrid.Recognizer.load(model, device, trust_network=trust_network)
    return recognizer.configure(
        grammar=grammar, lexicon=lexicon, settings=changes, encoding=encoding
    )
