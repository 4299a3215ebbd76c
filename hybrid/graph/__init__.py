"""Graphs of states, and the units that compile to them."""
