"""Recognising and aligning with a trained model."""
