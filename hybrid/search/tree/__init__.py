"""Beam search through a prefix tree of the lexicon, for large vocabularies."""
