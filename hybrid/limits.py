"""Sizes past which input is refused at once. Each is far above real use."""

AUDIO_HOURS = 12
GRAPH_STATES = 5_000_000
GRAMMAR_EDGES = 2_000_000
GRAMMAR_NESTING = 100
CHECKPOINT_HEADER_BYTES = 64 * 2**20
SEARCH_BYTES = 16 * 2**30
