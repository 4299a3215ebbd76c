"""A language model from the corpus's own transcripts, for a language that has no other."""

import collections

from hybrid.decoding.configure import lexicon_for
from hybrid.language import kneser_ney, mixing
from hybrid.language.ngrams import Ngrams
from hybrid.language.prose import Text, text_of
from hybrid.language.text import are_characters
from hybrid.training.corpus.dataset import Dataset
from hybrid.training.run import Run

WORD_ORDER = 3
CHARACTER_ORDER = 5
TEXT_SHARE = 0.5  # other text is larger than the transcripts, but less like the speech
LEAST_UNKNOWN_SHARE = 0.005


def own_ngrams(data: Dataset, other: Text | None) -> Ngrams:
    """Without the held-out transcripts, so that tuning meets as many unknown words as a user will."""
    items = data.real_items().items()
    text = text_of([item.words for number, item in items if number not in data.held_out])
    order = CHARACTER_ORDER if are_characters(text.vocabulary) else WORD_ORDER
    own = kneser_ney.estimate(text.vocabulary, text.tokens, order)
    if other is None:
        return own
    added = kneser_ney.estimate(other.vocabulary, other.tokens, order)
    return mixing.interpolate(own, added, TEXT_SHARE)


def unknown_share(data: Dataset, ngrams: Ngrams, is_own: bool) -> float:
    """The share of OOV words to expect. For its `own` text, by Good and Turing's rule."""
    counts = collections.Counter(word for item in data.real_items().values() for word in item.words)
    if is_own:
        unknown = sum(count == 1 for count in counts.values())
    else:
        unknown = sum(count for word, count in counts.items() if word not in ngrams.index)
    return round(min(max(unknown / counts.total(), LEAST_UNKNOWN_SHARE), 0.9), 3)


def learn_all(run: Run, other: Text | None) -> None:
    """Once the held-out utterances have rejoined."""
    model = run.model
    ngrams = own_ngrams(run.data, other)
    known = model.lexicon
    lexicon = lexicon_for(ngrams, "the transcripts", known, known, model.units, model.settings)
    run.model = model.changed(grammar=ngrams, lexicon=lexicon)
