"""Writes the JSON schema and the pages of the keys and of the warnings, from their tables."""

import json
import re
import sys
from pathlib import Path
from typing import Any

from needlet_pilc import Run
from needlet_pilc.core.cautions import warning_table
from needlet_pilc.ilc.components import COMPONENTS, EMITTERS, SpectralModel

ROOT = Path(__file__).parents[1]
TABLES = {
    "Channel": "`[[channel]]`",
    "IvarFile": "`ivar`",
    "CurveFile": "`beam`, and a component's `table`",
    "BandpassFile": "`bandpass`",
    "Needlet": "`[needlet]`",
    "Harmonic": "`[harmonic]`",
    "Pixel": "`[pixel]`",
    "TemplateFit": "`[itf]`",
    "Template": "An entry of `templates`",
    "Target": "`[target]`",
    "Foregrounds": "`[foregrounds]`",
    "OwnComponent": "`[[component]]`",
    "ScalarMap": "`mask`, `regions` and `rotation_measure`",
    "Fill": "`fill`",
    "CarGrid": "`grid`",
}
INTRODUCTION = """\
# The run file

<!-- Written by scripts/write_reference.py from needlet_pilc/engine/settings/description.py. -->

To clean a set of maps, describe them in a run file and pass it to `needlet-pilc clean`. This page
lists every key. A run file is written in TOML, and the smallest useful one looks like this:

```toml
output = "cleaned.h5"
adaptive = true

[[channel]]
file = "90GHz.fits"
fwhm = 30

[[channel]]
file = "150GHz.fits"
fwhm = 18
```

The top-level keys must come before the first table. An unknown key is refused, so a misspelling
cannot go unnoticed. The names of methods, domains and units may be in any letter case. In Python, a
dictionary with the same keys takes the place of the file. An editor can check a run file against
[the schema](../io/run.schema.json).
"""
WARNINGS = """\
# Warnings

<!-- Written by scripts/write_reference.py from needlet_pilc/core/warnings.toml. -->

A warning means that the command went on, but that you should check something before you trust its
numbers. Commands print their warnings even with `--quiet`, each with its code in brackets. A result
also keeps those of its run, in `Result.warnings` and in its report. In Python they have the
category `needlet_pilc.PilcWarning`. Both that and the strings in `Result.warnings` have the
attribute `code`, which stays the same when a message is reworded.
"""


def warnings_page() -> str:
    lines = [WARNINGS]
    for heading, entries in warning_table().items():
        lines += [f"## {heading}\n", "| code | cause, and what to do |", "|---|---|"]
        for code, entry in entries.items():
            lines.append(f"| `{code}` | {entry['cause']} {entry['remedy']} |")
        lines.append("")
    return "\n".join(lines)


def components_page(page: str) -> str:
    """The page as it is, with its table of the built-in components written anew."""
    header = "| name | what it is | spectrum, with its defaults | moments | its map is in |"
    lines = [header, "|---" * 5 + "|"]
    for name, own in EMITTERS.items():
        keys = [f"{name}_{parameter}" for parameter in own.parameters]
        defaults = ", ".join(f"`{key} = {getattr(SpectralModel, key):g}`" for key in keys)
        cells = [
            f"`{name}`",
            own.meaning + ", which is not polarized" * (not own.polarized),
            f"{own.law.__name__.replace('_', ' ')}: {defaults}" if keys else "known exactly",
            ", ".join(f"`{key}`" for key, moment in COMPONENTS.items() if moment.parent == name),
            own.unit + (f" at {own.reference:g} GHz" if own.reference else ""),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return re.sub(r"(?m)^\| name \| what it is .*\n(?:\|.*\n)+", "\n".join(lines) + "\n", page)


def schema() -> dict[str, Any]:
    # Pydantic leaves bounds that follow a validator under its own names.
    bounds = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}
    whole = json.loads(
        json.dumps(Run.model_json_schema()),
        object_hook=lambda table: (
            {k: v for k, v in table.items() if k not in bounds}
            | {name: table[key] for key, name in bounds.items() if key in table}
        ),
    )
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **whole}


def section(title: str, table: dict[str, Any]) -> str:
    lines = [f"\n## {title}\n", table["description"], "\n| key | meaning |", "|---|---|"]
    for key, entry in table["properties"].items():
        if "description" not in entry:
            continue
        text, default = entry["description"], entry.get("default")
        if key in table.get("required", ()):
            text += " This key is required."
        elif default not in (None, [], [[]]) and not isinstance(default, dict):
            shown = json.dumps(default[0] if isinstance(default, list) else default)
            text += f" The default is `{shown}`."
        lines.append(f"| `{key}` | {text} |")
    return "\n".join(lines) + "\n"


def contents() -> dict[Path, str]:
    whole = schema()
    sections = [section(title, whole["$defs"][name]) for name, title in TABLES.items()]
    components = ROOT / "docs/components.md"
    return {
        components: components_page(components.read_text()),
        ROOT / "docs/warnings.md": warnings_page(),
        ROOT / "io/run.schema.json": json.dumps(whole, indent=1) + "\n",
        ROOT / "docs/run-file.md": INTRODUCTION + section("Top level", whole) + "".join(sections),
    }


if __name__ == "__main__":
    if "--check" in sys.argv:
        stale = [path.name for path, text in contents().items() if path.read_text() != text]
        sys.exit(f"out of date: {', '.join(stale)}; run {Path(__file__).name}" if stale else 0)
    for path, text in contents().items():
        path.write_text(text)
