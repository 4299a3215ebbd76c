"""Graphs of states, and the lexicons, topologies and grammars that compile to them."""
