"""Finding the language weight and word penalty with the fewest errors, by searching with each."""

import functools
import itertools
from collections.abc import Callable

from hybrid.decoding.paths import PathDecoder

WEIGHT_STEP = 1.25  # a factor
PENALTY_STEP = 4.5  # in units of 1 / the search scale
FIRST_STEPS = (-6, -3, 0, 3, 6)  # far apart, since a few utterances' errors have wide plateaus
MOST_STEPS = 12


def best_weighted(
    decoder: PathDecoder,
    errors_of: Callable[[PathDecoder], float],
    frees: tuple[bool, bool] = (True, True),
) -> tuple[PathDecoder, float]:
    """From the decoder's own weights. `frees` says whether the weight and the penalty may move."""

    def at(place: tuple[int, int]) -> PathDecoder:
        weight = decoder.language_weight * WEIGHT_STEP ** place[0]
        penalty = decoder.word_penalty + PENALTY_STEP / decoder.task.search_scale * place[1]
        return decoder.weighted(round(weight, 6), round(penalty, 6))

    @functools.cache
    def cost(place: tuple[int, int]) -> tuple[float, int]:
        return errors_of(at(place)), sum(map(abs, place))

    best = min(((step * frees[0], 0) for step in FIRST_STEPS), key=cost)
    for _ in range(MOST_STEPS):
        moves = itertools.product(*(range(-free, free + 1) for free in frees))
        near = [(best[0] + up, best[1] + along) for up, along in moves if not (up and along)]
        best = min(near, key=cost)
    return at(best), cost(best)[0]
