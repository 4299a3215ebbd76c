"""Trained models: their parts, their file, and recognising with them."""
