"""The tables of docs/settings.md, from the settings and the presets themselves."""

import json
from collections.abc import Iterable
from typing import Any, Literal, get_args, get_origin

from unrollkit.settings.declared import COMMON, DEFAULTS, FIELDS
from unrollkit.settings.presets import PRESETS
from unrollkit.settings.run import Settings


def _code(value: Any) -> str:
    value = float(f"{value:.4g}") if isinstance(value, float) else value
    return value if isinstance(value, str) else json.dumps(value)


def _table(keys: Iterable[str]) -> str:
    lines = ["| Setting | Default | Meaning |", "|---|---|---|"]
    for key in keys:
        field = FIELDS[key]
        if not field.description:
            raise ValueError(f"The setting {key} has no docstring.")
        meaning = " ".join(field.description.split())
        if get_origin(field.annotation) is Literal:
            meaning += f" One of {', '.join(f'`{each}`' for each in get_args(field.annotation))}."
        lines.append(f"| `{key}` | `{_code(field.default)}` | {meaning} |")
    return "\n".join(lines)


def settings() -> str:
    groups = {"Most used": list(COMMON)}
    for key in (key for key in FIELDS if key not in COMMON):
        group = Settings.model_fields[key.partition(".")[0]].default
        title = (group.__doc__ or key).rstrip(".") if "." in key else "Method and training"
        groups.setdefault(title, []).append(key)
    return "\n\n".join(f"## {title}\n\n{_table(keys)}" for title, keys in groups.items())


def presets() -> str:
    def changes(values: dict[str, Any], base: dict[str, Any]) -> str:
        changed = (key for key in values if _code(values[key]) != _code(base[key]))
        return ", ".join(f"`{key}={_code(values[key]).replace(' ', '')}`" for key in changed)

    lines = ["| Preset | Differs from the defaults in |", "|---|---|"]
    for name, values in PRESETS.items():
        lines.append(f"| `{name}` | {changes(values, DEFAULTS)} |")
    return "\n".join(lines)
