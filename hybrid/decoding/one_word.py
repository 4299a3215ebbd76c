"""A model of single words gives one word for any speech. This says how likely that is all of it."""

import functools
import math

from torch import Tensor

from hybrid.decoding.paths import Path, PathDecoder
from hybrid.graph.compiled import Compiled
from hybrid.graph.graph import Graph
from hybrid.language.grammar import word_loop
from hybrid.search import viterbi

# In units of 1 / the emission's search scale: what a further word must gain to be as likely as
# not, and the gain that makes it e times as likely.
WORD_GAIN, GAIN_SPREAD = 20.0, 4.0


def chance_of_one_word(decoder: PathDecoder, path: Path, scores: Tensor) -> float:
    """The path's word against the best string of the model's words, in scores [T', E]."""
    scale = decoder.task.search_scale
    own = float(path.along(scores).sum())
    if (float(scores.amax(1).sum()) - own) * scale < WORD_GAIN / 2:  # no string can win
        return 1.0
    compiled, graph = _loop(decoder)
    string = Path(compiled, viterbi(scores[None], graph).states[0].numpy(force=True))
    if string.states[0] < 0 or len(string.words) < 2:
        return 1.0
    gain = (float(string.along(scores).sum()) - own) * scale
    return (1 - math.tanh((gain - WORD_GAIN) / GAIN_SPREAD / 2)) / 2


@functools.lru_cache(maxsize=1)
def _loop(decoder: PathDecoder) -> tuple[Compiled, Graph]:
    task = decoder.task
    penalty = WORD_GAIN / 2 / task.search_scale
    compiled = task.compiler.compile(word_loop(task.vocabulary), 0.0, penalty)
    return compiled, compiled.weighted(task.log_transitions)
