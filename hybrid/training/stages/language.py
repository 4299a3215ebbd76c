"""A language model from the corpus's own transcripts, for a language that has no other."""

import collections
from collections.abc import Iterable

from hybrid.decoding.configure import lexicon_for
from hybrid.language import kneser_ney, mixing, spelling
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.prose import Text, text_of
from hybrid.language.text import are_characters
from hybrid.training.corpus.dataset import Dataset
from hybrid.training.run import Run

WORD_ORDER = 3
CHARACTER_ORDER = 5
TEXT_SHARE = 0.5  # other text is larger than the transcripts, but less like the speech
SPARSE = 0.1  # with that share of unknown words, a model over letters does better
LEAST_UNKNOWN_SHARE = 0.005


def own_ngrams(data: Dataset, other: Text | None, lexicon: Lexicon) -> Ngrams:
    """Without the held-out transcripts, so that tuning meets unknown words as a user will."""
    items = data.real_items().items()
    text = text_of([item.words for number, item in items if number not in data.held_out])
    is_sparse = unknown_share(data, other.vocabulary if other else (), is_own=True) >= SPARSE

    def estimated(one: Text) -> Ngrams:
        if are_characters(text.vocabulary):
            return kneser_ney.estimate(one.vocabulary, one.tokens, CHARACTER_ORDER)
        if is_sparse and lexicon.fallback == "letters":
            return spelling.of_sentences(one.sentences(), lexicon)
        return kneser_ney.estimate(one.vocabulary, one.tokens, WORD_ORDER)

    own = estimated(text)
    return mixing.interpolate(own, estimated(other), TEXT_SHARE) if other else own


def unknown_share(data: Dataset, known: Iterable[str], is_own: bool) -> float:
    """Of OOV words, to expect. If the model `is_own`, that of the words said only once."""
    counts = collections.Counter(word for item in data.real_items().values() for word in item.words)
    others = (counts[word] for word in counts.keys() - set(known))
    unknown = sum(count for count in others if count == 1 or not is_own)
    return round(min(max(unknown / counts.total(), LEAST_UNKNOWN_SHARE), 0.9), 3)


def learn_all(run: Run, other: Text | None) -> None:
    """Once the held-out utterances have rejoined."""
    model = run.model
    known = model.lexicon
    ngrams = own_ngrams(run.data, other, known)
    lexicon = lexicon_for(ngrams, "the transcripts", known, known, model.units, model.settings)
    run.model = model.changed(grammar=ngrams, lexicon=lexicon)
