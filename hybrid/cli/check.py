"""`hybrid check`."""

from typer import Exit

from hybrid.cli import options
from hybrid.cli.printing import plain, show
from hybrid.progress import some_of

SHOWN_TRANSCRIPTS, SHOWN_CHARACTERS = 3, 100


def check(
    data: options.Data,
    lexicon: options.Lexicon = None,
    language: options.Language = None,
    tier: options.Tier = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Show how a corpus is read, and list all its problems."""
    from hybrid.data.corpora.detection import open_corpus
    from hybrid.decoding.configure import lexicon_from
    from hybrid.evaluation.inspection import inspect
    from hybrid.language.text import words_of

    corpus = open_corpus(data, encoding, allow_commands, tier)
    utterances = corpus.utterances
    show(f"read as {corpus.form}, for example:")
    for one in utterances[:: -(-len(utterances) // SHOWN_TRANSCRIPTS)]:
        text = one.text[:SHOWN_CHARACTERS] + "…" * (len(one.text) > SHOWN_CHARACTERS)
        show(f'  {plain(one.label, one_line=True)}: "{plain(text, one_line=True)}"')
    problems, seconds = inspect(corpus, lexicon_from(lexicon, encoding), language or "")
    words = sorted({word for utterance in utterances for word in words_of(utterance.text)})
    speakers = sorted({utterance.speaker for utterance in utterances} - {""})
    for kind, message in problems:
        show(f"{kind}: {plain(message, one_line=True)}")
    show(f"{len(utterances)} recordings, {seconds / 60:.1f} minutes, {len(problems)} problem(s)")
    show(f"{len(words)} words: {some_of(words)}")
    show(f"{len(speakers)} named speakers: {plain(some_of(speakers), one_line=True)}")
    raise Exit(bool(problems))
