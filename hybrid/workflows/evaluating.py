"""Measuring a model on a test set, or by cross-validation."""

import collections
import dataclasses
import random
from typing import Any

from hybrid.data.corpora.detection import Data, Tiers, read_corpus
from hybrid.errors import HybridError
from hybrid.evaluation.edges import check_marks, edge_figures
from hybrid.evaluation.scoring import Evaluation, pooled, score
from hybrid.language.text import words_of
from hybrid.progress import log
from hybrid.workflows.arguments import (
    AnyModel,
    loaded,
)
from hybrid.workflows.training import train


def evaluate(
    model: AnyModel,
    data: Data,
    *,
    edges: bool = False,
    plain: bool = False,
    language: str | None = None,
    tier: Tiers = None,
) -> Evaluation:
    """Recognise a test set. The result has `wer`, `cer`, `errors`, `words` and `summary()`.

    Args:
        edges: also align it, and measure the edges against its own tiers of words and phones.
        plain: compare the words as they stand between spaces, but for their case.
    """
    utterances = read_corpus(data, tier=tier)
    if edges:
        check_marks(utterances)
    recognizer = loaded(model).configure(language=language) if language else loaded(model)
    result = score(recognizer, utterances, plain)
    return (
        dataclasses.replace(result, edges=edge_figures(recognizer, utterances)) if edges else result
    )


def cross_validate(
    data: Data, folds: int | None = None, *, by_speaker: bool = False, **options: Any
) -> Evaluation:
    """Test every utterance with a model trained on the other folds; `options` are `train`'s.

    With `by_speaker` folds hold whole speakers, by default one each. Otherwise each transcript's
    takes are dealt evenly among them, by default five.
    """
    utterances = read_corpus(data, options.get("encoding"), tier=options.pop("tier", None))
    groups = collections.defaultdict(list)
    for number, utterance in enumerate(utterances):
        groups[utterance.speaker if by_speaker else number].append(utterance)
    dealt = list(groups.values())
    if folds is None:
        folds = len(dealt) if by_speaker else 5
    if not 2 <= folds <= len(dealt):
        raise HybridError(
            f"cannot make {folds} fold(s) of {len(dealt)} "
            f"{'speaker' if by_speaker else 'recording'}(s); use from 2 to that many"
        )
    random.Random(0).shuffle(dealt)
    if not by_speaker:
        dealt.sort(key=lambda group: words_of(group[0].text))
    parts = []
    for fold in range(folds):
        log.info(f"fold {fold + 1} of {folds}")
        training = [
            one for place, group in enumerate(dealt) if place % folds != fold for one in group
        ]
        parts.append(
            score(
                train(training, **options), [one for group in dealt[fold::folds] for one in group]
            )
        )
    return pooled(parts)
