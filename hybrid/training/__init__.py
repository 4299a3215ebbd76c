"""The align-and-update loop that trains every emission."""
