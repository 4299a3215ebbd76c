"""Voice activity detection (VAD) by two mixtures, for emissions that never hear other sound."""

import numpy as np
from torch import Tensor

from hybrid.gaussians import log_density

MOST_LOG_ODDS = 8.0  # for one frame, either way


def speech_log_odds(mixtures: Tensor, frames: Tensor) -> np.ndarray:
    """[T] for features [T, D], from the linear forms [2, M, 1 + 2 D] of speech and other sound."""
    speech, other = log_density(mixtures, frames.cpu().double()).unbind(1)
    return (speech - other).clamp(-MOST_LOG_ODDS, MOST_LOG_ODDS).numpy()
