"""The tables of docs/settings.md, from the settings and the presets themselves."""

import json
from collections.abc import Iterable
from typing import Any, Literal, get_args, get_origin

from unrollkit.settings.declared import COMMON, DEFAULTS, FIELDS
from unrollkit.settings.presets import PRESETS, RECIPES
from unrollkit.settings.run import Settings


def _code(value: Any) -> str:
    value = float(f"{value:.4g}") if isinstance(value, float) else value
    return value if isinstance(value, str) else json.dumps(value)


def _defaults(key: str) -> str:
    usual = _code(FIELDS[key].default)
    others: dict[str, list[str]] = {}
    for name, recipe in RECIPES.items():
        if key in recipe and _code(recipe[key]) != usual:
            others.setdefault(_code(recipe[key]), []).append(name)
    return "; ".join([f"`{usual}`", *(f"{', '.join(of)}: `{one}`" for one, of in others.items())])


def _table(keys: Iterable[str]) -> str:
    lines = ["| Setting | Default | Meaning |", "|---|---|---|"]
    for key in keys:
        field = FIELDS[key]
        if not field.description:
            raise ValueError(f"The setting {key} has no docstring.")
        meaning = " ".join(field.description.split())
        if get_origin(field.annotation) is Literal:
            meaning += f" One of {', '.join(f'`{each}`' for each in get_args(field.annotation))}."
        lines.append(f"| `{key}` | {_defaults(key)} | {meaning} |")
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
        changed = (
            key for key in FIELDS if key in values and _code(values[key]) != _code(base[key])
        )
        return ", ".join(f"`{key}={_code(values[key]).replace(' ', '')}`" for key in changed)

    lines = ["| Preset | Differs from the defaults in |", "|---|---|"]
    for name, values in PRESETS.items():
        base = DEFAULTS | RECIPES[values["modality"]] | {"modality": values["modality"]}
        lines += [f"| `{name}` | {changed} |"] if (changed := changes(values, base)) else []
    return "\n".join(lines)
