"""Error rates, significance, comparisons and the report."""
