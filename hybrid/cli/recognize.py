"""`hybrid recognize`."""

import enum
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Context, Exit, Option

import hybrid
from hybrid.cli import options
from hybrid.cli.printing import complain, plain, show, use_utf8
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
    channel: Annotated[
        str | None,
        Option(metavar="N|each", help="Hear one channel, counted from 0, or each apart."),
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
    from hybrid.data.outputs import Inputs, result_names, subject_of
    from hybrid.data.signals import as_utterance
    from hybrid.writing import write_text

    form = _chosen_format(form, json, len(audio) > 1 and out is None)
    side = _chosen_channel(channel)
    utterances = [as_utterance(path, channel=None if side == "each" else side) for path in audio]
    names = result_names(utterances)
    targets = [out / f"{name}{exports.SUFFIXES[form]}" for name in names] if out else []
    places = list(range(len(audio)))
    if targets:
        inputs = Inputs(utterances, model, grammar, rescorer, *lexicon or (), *text or ())
        places = options.unprotected(inputs, utterances, [[target] for target in targets])
    elif form == Format.ctm:
        places.sort(key=lambda place: exports.ctm_field(names[place]))
    if form != Format.text:
        use_utf8()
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
    failed = len(places) < len(audio)
    results = recognizer._recognize_each([audio[place] for place in places], None, nbest, side)
    for place, result in zip(places, results, strict=True):
        if isinstance(result, HybridError):
            complain(str(result))
            failed = True
            continue
        written = exports.as_text(result, form, audio[place], names[place])
        if targets:
            write_text(targets[place], written, subject_of(utterances[place]))
        elif form == Format.text and len(audio) > 1:
            lines = written.splitlines() if side == "each" else [written.removesuffix("\n")]
            for line in lines:
                show(f"{plain(audio[place], one_line=True)}\t{line}")
        else:
            show(written, end="")
    raise Exit(failed)


def _chosen_channel(channel: str | None) -> int | Literal["each"] | None:
    if channel is None:
        return None
    if channel.lower() == "each":
        return "each"
    if not (channel.isdecimal() and len(channel) < 9):
        raise HybridError(f"--channel must be a number from 0, or each; got {channel!r}")
    return int(channel)


def _chosen_format(form: Format | None, json: bool, shares_output: bool) -> Format:
    if json and form not in (None, Format.json):
        raise HybridError(f"--json and --format {form} disagree; give one of them")
    if form in (Format.srt, Format.vtt) and shares_output:
        raise HybridError("each recording needs its own file of subtitles; add --out DIR")
    return form or (Format.json if json else Format.text)
