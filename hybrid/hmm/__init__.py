"""An HMM for any sequences, with hmmlearn's names, on the same search as speech."""

from hybrid.hmm.estimator import HMM

__all__ = ["HMM"]
