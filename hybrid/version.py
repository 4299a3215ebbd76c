"""The release, for the package and for the records in its models."""

__version__ = "0.1.0"
