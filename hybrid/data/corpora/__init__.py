"""Corpora: one file for each form."""
