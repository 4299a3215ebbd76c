"""The one exception that stands for a user's mistake."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

MOST_LISTED = 200
Item = TypeVar("Item")
Result = TypeVar("Result")


class HybridError(ValueError):
    """Bad input. The message names the file, line or setting, and the fix."""


class TooShort(HybridError):
    """Training skips such a recording, where other bad files stop it."""


def refuse(heading: str, problems: Sequence[str]) -> None:
    """Raise one error that lists all the problems, if there are any."""
    if len(problems) == 1:
        raise HybridError(problems[0])
    if problems:
        raise HybridError("\n  ".join([f"{heading}:", *problems]))


def each_or_refuse(
    read: Callable[[Item], Result], items: Iterable[Item], heading: str
) -> list[Result]:
    """The result for each item; or one error that lists what is wrong with all the bad ones."""
    results = []
    problems = []
    for item in items:
        try:
            results.append(read(item))
        except HybridError as error:
            problems.append(str(error))
    more = [f"and {len(problems) - MOST_LISTED} more"] * (len(problems) > MOST_LISTED)
    refuse(heading, problems[:MOST_LISTED] + more)
    return results


def result_or_error(function: Callable[..., Result], *arguments: object) -> Result | HybridError:
    """For a batch, in which one bad item must not stop the others."""
    try:
        return function(*arguments)
    except HybridError as error:
        return error
