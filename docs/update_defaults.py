"""Write the code's defaults into settings.md: python docs/update_defaults.py"""

import json
import re
from pathlib import Path

from hybrid.settings import DEFAULTS, Settings, flatten

PAGE = Path(__file__).with_name("settings.md")


def with_defaults(text):
    usual, section, lines = flatten(Settings().model_dump(mode="json")), "", []
    for line in text.splitlines(keepends=True):
        if line.startswith("## "):
            section = line[3:].strip() + "."
        if row := re.match(r"\| `(\w+)` \|[^|]*\|", line):
            key = section + row[1]
            shown = ["auto"] * (DEFAULTS[key] is None)
            shown += [json.dumps(usual[key]).strip('"') or '""'] * (usual[key] is not None)
            line = f"| `{row[1]}` | {': '.join(shown)} |{line[row.end() :]}"
        lines.append(line)
    return "".join(lines)


if __name__ == "__main__":
    PAGE.write_text(with_defaults(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
