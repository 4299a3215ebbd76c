"""`hybrid info`."""

import json as json_module

from hybrid.cli import options
from hybrid.cli.printing import show, show_json
from hybrid.progress import some_of


def info(model: options.ModelName, json: options.Json = False) -> None:
    """Describe a model. This never runs code that the model names."""
    from hybrid.models.checkpoint import describe
    from hybrid.settings import unusual

    facts = describe(model)
    if json:
        show_json(facts)
        return
    for name, noun in ("vocabulary", " words"), ("guessed", " words"), ("units", ""):
        listed = facts[name]
        facts[name] = f"{len(listed)}{noun}: {some_of(listed)}" if listed else "none"
    changed, _, notes = facts.pop("settings"), facts.pop("history"), facts.pop("notes")
    records = facts.pop("records")
    for name, value in facts.items():
        show(f"{name.replace('_', ' ')}: {value}")
    for record in records:
        data = record["data"]
        parent = f", from the model {record['parent']}" * bool(record["parent"])
        show(
            f"{record['command']}: hybrid {record['version']}, seed {record['seed']}, "
            f"{data['minutes']} minutes and {data['words']:,} words of "
            f"data {data['digest']}{parent}"
        )
    show("settings that were chosen or differ from the defaults:")
    for key, value in unusual(changed).items():
        show(f"  {key} = {json_module.dumps(value)}")
    for name, note in notes.items():
        show(f"\n{name}:\n{note.rstrip()}")
