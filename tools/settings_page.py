"""The tables of docs/settings.md, from the settings and the presets themselves."""

import json
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from unrollkit.settings.presets import PRESETS, WITH_DATA
from unrollkit.settings.run import DEFAULTS, Settings


def _code(value: Any) -> str:
    value = float(f"{value:.4g}") if isinstance(value, float) else value
    return value if isinstance(value, str) else json.dumps(value)


def _rows(section: type[BaseModel], prefix: str) -> str:
    lines = ["| Setting | Default | Meaning |", "|---|---|---|"]
    for name, field in section.model_fields.items():
        if isinstance(field.default, BaseModel):
            continue
        if not field.description:
            raise ValueError(f"The setting {prefix}{name} has no docstring.")
        meaning = " ".join(field.description.split())
        if get_origin(field.annotation) is Literal:
            meaning += f" One of {', '.join(f'`{each}`' for each in get_args(field.annotation))}."
        lines.append(f"| `{prefix}{name}` | `{_code(field.default)}` | {meaning} |")
    return "\n".join(lines)


def settings() -> str:
    parts = ["## Method and training", _rows(Settings, "")]
    for name, field in Settings.model_fields.items():
        if isinstance(group := field.default, BaseModel):
            parts += [f"## {(group.__doc__ or name).rstrip('.')}", _rows(type(group), f"{name}.")]
    return "\n\n".join(parts)


def presets() -> str:
    def changes(values: dict[str, Any], base: dict[str, Any]) -> str:
        changed = (key for key in values if _code(values[key]) != _code(base[key]))
        return ", ".join(f"`{key}={_code(values[key]).replace(' ', '')}`" for key in changed)

    lines = ["| Preset | Differs from the defaults in |", "|---|---|"]
    for name, values in PRESETS.items():
        lines.append(f"| `{name}` | {changes(values, DEFAULTS)} |")
        if name in WITH_DATA:
            lines.append(f"| and with `--data` | {changes(WITH_DATA[name], DEFAULTS | values)} |")
    return "\n".join(lines)
