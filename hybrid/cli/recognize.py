"""`hybrid recognize`."""

import enum
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

import hybrid
from hybrid.cli import options
from hybrid.cli.printing import complain, plain, show
from hybrid.errors import HybridError


class Format(enum.StrEnum):
    text = "text"
    json = "json"
    ctm = "ctm"
    srt = "srt"
    vtt = "vtt"


def recognize(
    context: Context,
    model: options.ModelName,
    audio: Annotated[
        list[str], Argument(metavar="AUDIO...", help="Recordings, in any common format.")
    ],
    json: options.Json = False,
    form: Annotated[
        Format | None, Option("--format", case_sensitive=False, help="What to print.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write a file for each recording here instead.")
    ] = None,
    grammar: options.Grammar = None,
    lexicon: options.Lexicon = None,
    text: options.OwnText = None,
    rescorer: options.Rescorer = None,
    nbest: Annotated[
        int, Option(metavar="N", min=0, max=1000, help="Also give the N best texts.")
    ] = 0,
    reject: options.Reject = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    trust_network: options.TrustNetwork = False,
    encoding: options.Encoding = None,
) -> None:
    """Print the words in recordings."""
    from hybrid.data import exports
    from hybrid.data.paths import safe_names
    from hybrid.data.signals import as_utterance
    from hybrid.files import check_writable, write_text

    form = _chosen_format(form, json, len(audio) > 1 and out is None)
    utterances = [as_utterance(path) for path in audio]
    names = safe_names([utterance.path.stem for utterance in utterances])
    if out is not None:
        check_writable(out / f"{names[0]}{exports.SUFFIXES[form]}")
        _refuse_to_replace([out / f"{name}{exports.SUFFIXES[form]}" for name in names], audio)
    settings = options.changes_from(None, assignments, encoding, reject)
    with options.starting_up():
        from hybrid.search.backends import starting_fast

        loaded = hybrid.Recognizer.load(model, device, trust_network=trust_network)
    recognizer = loaded.configure(
        grammar=grammar,
        lexicon=lexicon,
        text=text,
        rescorer=rescorer,
        settings=settings,
        encoding=encoding,
    )
    context.with_resource(starting_fast())
    results, failed = recognizer._recognize_each(utterances, nbest), False
    for path, name, result in zip(audio, names, results, strict=True):
        if isinstance(result, HybridError):
            complain(str(result))
            failed = True
            continue
        written = exports.as_text(result, form, path, name)
        if out is not None:
            write_text(out / f"{name}{exports.SUFFIXES[form]}", written)
        elif form == Format.text and len(audio) > 1:
            show(f"{plain(path, one_line=True)}\t{written}", end="")
        else:
            show(written, end="")
    raise Exit(failed)


def _chosen_format(form: Format | None, json: bool, shares_output: bool) -> Format:
    if json and form not in (None, Format.json):
        raise HybridError(f"--json and --format {form} disagree; give one of them")
    if form in (Format.srt, Format.vtt) and shares_output:
        raise HybridError("each recording needs its own file of subtitles; add --out DIR")
    return form or (Format.json if json else Format.text)


def _refuse_to_replace(targets: list[Path], audio: list[str]) -> None:
    """A file of that name beside its recording is likely a transcript that somebody wrote."""
    folders = {Path(path).resolve().parent for path in audio}
    if taken := [one for one in targets if one.exists() and one.resolve().parent in folders]:
        raise HybridError(f"{taken[0]} would be replaced; move it, or choose another --out")
