"""Audio, corpora and file formats, in and out."""
