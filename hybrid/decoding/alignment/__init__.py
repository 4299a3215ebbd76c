"""Finding a transcript in a table of scores."""
