"""`hybrid align`."""

import enum
from pathlib import Path
from typing import Annotated, Any, NoReturn

from typer import Exit, Option

import hybrid
from hybrid.cli import options
from hybrid.cli.printing import complain
from hybrid.errors import HybridError
from hybrid.progress import log, track


class Format(enum.StrEnum):
    textgrid = "textgrid"
    eaf = "eaf"
    ctm = "ctm"
    json = "json"
    srt = "srt"
    vtt = "vtt"
    html = "html"


Form = Annotated[
    Format, Option("--format", case_sensitive=False, help="html is a page to check it by ear.")
]


class Cues(enum.StrEnum):
    lines = "lines"


def align(
    model: options.ModelName,
    data: options.Data,
    out: options.FolderOut,
    form: Form = Format.textgrid,
    cues: Annotated[
        Cues | None, Option(case_sensitive=False, help="Make a subtitle of each line of the text.")
    ] = None,
    lexicon: options.Lexicon = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    trust_network: options.TrustNetwork = False,
    language: options.Language = None,
    tier: options.Tier = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Find when each word and phone of the transcripts is said."""
    if cues and form not in (Format.srt, Format.vtt):
        raise HybridError("--cues is for subtitles; add --format srt or --format vtt")
    utterances = options.corpus(data, encoding, allow_commands, tier)
    job = Aligning(utterances, out, form, model, *lexicon or ())
    settings = options.changes_from(None, assignments, encoding)
    with options.starting_up():
        loaded = hybrid.Recognizer.load(model, device, trust_network=trust_network)
    changed = loaded.configure(
        lexicon=lexicon, settings=settings, encoding=encoding, language=language
    )
    job.run(changed, cues)


class Aligning:
    """It checks its outputs when it is made, before any work."""

    def __init__(self, utterances: list[Any], out: Path, form: Format, *inputs: Any) -> None:
        from hybrid.data.outputs import Inputs, result_names
        from hybrid.recognition.exports import alignment_files

        self.utterances = utterances
        self.out = out
        self.form = form
        self.names = result_names(utterances)
        targets = [alignment_files(out, name, form) for name in self.names]
        self.places = options.unprotected(Inputs(utterances, *inputs), utterances, targets)

    def run(self, recognizer: "hybrid.Recognizer", cues: str | None = None) -> NoReturn:
        from hybrid.recognition.exports import write_alignment
        from hybrid.search.backends import starting_fast

        done = found = words = 0
        with starting_fast():
            for place in track(self.places, "aligning"):
                utterance, name = self.utterances[place], self.names[place]
                try:
                    result = recognizer.align(utterance, utterance.text, cues=cues)
                    path = write_alignment(result, utterance, self.out, name, self.form)
                except HybridError as error:
                    complain(str(error))
                    continue
                done += 1
                found += sum(word.found for word in result.words)
                words += len(result.words)
                if name != (utterance.name or utterance.path.stem):
                    log.info(
                        f"{utterance.label} is in {path}, since its own name was taken or unsafe"
                    )
        count = len(self.utterances)
        log.info(
            f"aligned {done} of {count} recordings into {self.out}; "
            f"found {found:,} of their {words:,} words"
        )
        raise Exit(done < count)
