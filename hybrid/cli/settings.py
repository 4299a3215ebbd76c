"""`hybrid settings`."""

import json as json_module

from hybrid.cli.printing import show


def settings() -> None:
    """Print every setting with its default, as a file for --config."""
    from hybrid.settings import DEFAULTS

    for key, value in DEFAULTS.items():
        show(f"{key} = {json_module.dumps('auto' if value is None else value)}")
