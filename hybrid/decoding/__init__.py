"""Scores in, timed words out. It knows no model and no audio."""
