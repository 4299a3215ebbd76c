"""Aligning transcripts as people write them, to recordings that may hold other sound."""
