"""The one exception that stands for a user's mistake."""

from collections.abc import Sequence


class HybridError(ValueError):
    """Bad input. The message names the file, line or setting, and the fix."""


def refuse(heading: str, problems: Sequence[str]) -> None:
    """Raise one error that lists all the problems, if there are any."""
    if len(problems) == 1:
        raise HybridError(problems[0])
    if problems:
        raise HybridError("\n  ".join([f"{heading}:", *problems]))
