"""`hybrid recognize`."""

import enum
import sys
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
    eaf = "eaf"
    textgrid = "textgrid"


def recognize(
    context: Context,
    model: options.ModelName,
    audio: Annotated[
        list[str],
        Argument(metavar="AUDIO...", help="Recordings, folders of them, or - for standard input."),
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
    written: Annotated[
        bool | None,
        Option(
            "--written/--spoken",
            help="With capitals, punctuation and numerals, as English subtitles are; or without.",
        ),
    ] = None,
    stream: Annotated[
        bool, Option("--stream", help="Print the words of live sound as they come.")
    ] = False,
    rate: Annotated[
        int | None, Option(metavar="HZ", min=1000, help="Of raw 16-bit samples on standard input.")
    ] = None,
    jobs: Annotated[
        int | None, Option(metavar="N", min=1, help="Work on N cores, with one copy of the model.")
    ] = None,
    grammar: options.Grammar = None,
    lexicon: options.Lexicon = None,
    text: options.OwnText = None,
    rescorer: options.Rescorer = None,
    hotword: options.Hotword = None,
    hotwords: options.Hotwords = None,
    nbest: Annotated[
        int, Option(metavar="N", min=0, max=1000, help="Also give the N best texts.")
    ] = 0,
    reject: options.Reject = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    trust_network: options.TrustNetwork = False,
    language: options.Language = None,
    encoding: options.Encoding = None,
) -> None:
    """Print the words in recordings."""
    with options.starting_up():
        from hybrid.data.corpora.recordings import recordings_in
        from hybrid.data.outputs import Inputs, result_names, subject_of
        from hybrid.data.signals import STANDARD_INPUT, as_utterance
        from hybrid.recognition import exports
        from hybrid.recognition.written import hears_english_sentences
        from hybrid.search.backends import starting_fast
        from hybrid.writing import write_text

    def load() -> "hybrid.Recognizer":
        settings = options.changes_from(None, assignments, encoding, reject)
        with options.starting_up():
            loaded = hybrid.Recognizer.load(model, device, trust_network=trust_network)
        return loaded.configure(
            grammar=grammar,
            lexicon=lexicon,
            text=text,
            rescorer=rescorer,
            hotwords=options.hotwords_from(hotword, hotwords, encoding),
            settings=settings,
            encoding=encoding,
            language=language,
        )

    has_many = len(audio) > 1 or Path(audio[0]).is_dir()
    form = _chosen_format(form, json, has_many and out is None)
    if form in exports.TIERED and out is None:
        raise HybridError(f"--format {form} writes a file for each recording; add --out DIR")
    side = _chosen_channel(channel)
    if stream:
        from hybrid.cli.listening import listen

        if has_many or out or nbest or side == "each" or form not in (Format.text, Format.json):
            raise HybridError(
                "--stream hears one channel of one source, and prints text or JSON; leave out "
                "--out, --nbest, --channel each, other formats and other recordings"
            )
        if written:
            raise HybridError(
                "--written needs the words that follow, and --stream gives each at once; leave "
                "out one of them"
            )
        return listen(load(), audio[0], rate, side, form == Format.json)
    audio = [
        one
        for name in audio
        for one in (map(str, recordings_in(Path(name))) if Path(name).is_dir() else [name])
    ]
    sources = [
        as_utterance(sys.stdin.buffer, rate, name=STANDARD_INPUT) if name == "-" else name
        for name in audio
    ]
    utterances = [as_utterance(one, channel=None if side == "each" else side) for one in sources]
    names = result_names(utterances)
    targets = [out / f"{name}{exports.SUFFIXES[form]}" for name in names] if out else []
    places = list(range(len(audio)))
    if targets:
        inputs = Inputs(utterances, model, grammar, rescorer, hotwords, *lexicon or (), *text or ())
        places = options.unprotected(inputs, utterances, [[target] for target in targets])
    elif form == Format.ctm:
        places.sort(key=lambda place: exports.ctm_field(names[place]))
    if form != Format.text:
        use_utf8()
    recognizer = load()
    context.with_resource(starting_fast())
    failed = len(places) < len(audio)
    if written is None:
        written = form in (Format.srt, Format.vtt) and hears_english_sentences(recognizer._model)
    wanted = [sources[place] for place in places]
    results = recognizer._recognize_each(wanted, None, nbest, side, jobs, None, written)
    for place, result in zip(places, results, strict=True):
        if isinstance(result, HybridError):
            complain(str(result))
            failed = True
            continue
        if out and form in exports.TIERED:
            tiers = exports.tiers.of_first_pass(result)
            content = exports.as_tiers(tiers, result, form, utterances[place], out)
        else:
            content = exports.as_text(result, form, audio[place], names[place])
        if targets:
            write_text(targets[place], content, subject_of(utterances[place]))
        elif form == Format.text and has_many:
            lines = content.splitlines() if side == "each" else [content.removesuffix("\n")]
            for line in lines:
                show(f"{plain(audio[place], one_line=True)}\t{line}")
        else:
            show(content, end="")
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
