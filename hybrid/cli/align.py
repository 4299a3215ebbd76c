"""`hybrid align`."""

import enum
from typing import Annotated

from typer import Context, Exit, Option

import hybrid
from hybrid.cli import options
from hybrid.cli.printing import complain
from hybrid.errors import HybridError
from hybrid.progress import log, track


class Format(enum.StrEnum):
    textgrid = "textgrid"
    ctm = "ctm"
    json = "json"
    srt = "srt"
    vtt = "vtt"
    html = "html"


def align(
    context: Context,
    model: options.ModelName,
    data: options.Data,
    out: options.FolderOut,
    form: Annotated[
        Format,
        Option("--format", case_sensitive=False, help="html is a page to check it by ear."),
    ] = Format.textgrid,
    lexicon: options.Lexicon = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    trust_network: options.TrustNetwork = False,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Find when each word and phone of the transcripts is said."""
    from hybrid.data.outputs import Inputs, result_names
    from hybrid.recognition.exports import alignment_files, write_alignment
    from hybrid.search.backends import starting_fast

    utterances = options.corpus(data, encoding, allow_commands)
    names = result_names(utterances)
    targets = [alignment_files(out, name, form) for name in names]
    places = options.unprotected(Inputs(utterances, model, *lexicon or ()), utterances, targets)
    settings = options.changes_from(None, assignments, encoding)
    with options.starting_up():
        loaded = hybrid.Recognizer.load(model, device, trust_network=trust_network)
    recognizer = loaded.configure(lexicon=lexicon, settings=settings, encoding=encoding)
    context.with_resource(starting_fast())
    failures = len(utterances) - len(places)
    for place in track(places, "aligning"):
        utterance, name = utterances[place], names[place]
        try:
            result = recognizer.align(utterance, utterance.text)
            path = write_alignment(result, utterance, out, name, form)
        except HybridError as error:
            complain(str(error))
            failures += 1
            continue
        if name != (utterance.name or utterance.path.stem):
            log.info(f"{utterance.label} is in {path}, since its own name was taken or unsafe")
    log.info(f"aligned {len(utterances) - failures} of {len(utterances)} recordings into {out}")
    raise Exit(bool(failures))
