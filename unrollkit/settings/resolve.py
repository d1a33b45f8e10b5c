"""From a preset, dotted names and `--set` flags to checked settings."""

import difflib
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from unrollkit.errors import UnrollkitError
from unrollkit.settings.code import Reference
from unrollkit.settings.parts import built_in
from unrollkit.settings.presets import PRESETS, WITH_DATA, WITH_OWN_OPERATOR
from unrollkit.settings.run import CODE, DEFAULTS, Settings, flatten
from unrollkit.settings.shipped import SHIPPED, shipped_architecture
from unrollkit.settings.text import parse_yaml

_OPTIONS = ("network.options.", "operator.options.")


def takes_list(key: str) -> bool:
    """Whether a list is one value of this setting, and not an axis of values."""
    return isinstance(DEFAULTS.get(key), list) or key in ("data.validation", "data.test")


def unknown(kind: str, name: str, choices: Iterable[str]) -> UnrollkitError:
    """The error for a name that is not among `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(name, choices, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return UnrollkitError(f"Unknown {kind} {name!r}.{hint} Valid choices: {', '.join(choices)}.")


def from_flat(values: Mapping[str, Any], folders: Sequence[Path] = ()) -> Settings:
    """Settings from dotted names; those left out keep their defaults.

    A user's code is looked for in `folders`, and then in the working folder.
    """
    nested: dict[str, Any] = {}
    for key, value in values.items():
        if key not in DEFAULTS and not key.startswith(_OPTIONS):
            group = f"{key.partition('.')[0]}."
            names = [*DEFAULTS, *(f"{options}NAME" for options in _OPTIONS)]
            raise unknown("setting", key, [n for n in names if n.startswith(group)] or names)
        *groups, name = key.split(".")
        section = nested
        for group in groups:
            if not isinstance(section := section.setdefault(group, {}), dict):
                raise UnrollkitError(f"{key} lies within an option that has a value of its own.")
        section[name] = _located(key, value, folders)
    try:
        return Settings.model_validate(nested)
    except ValidationError as error:
        raise UnrollkitError(_explain(error, values)) from None


def _located(key: str, value: Any, folders: Sequence[Path]) -> Any:
    """The value with its part, code or path found. Trials run in another directory."""
    if key.startswith(_OPTIONS):
        try:
            return json.loads(json.dumps(value, allow_nan=False))
        except (TypeError, ValueError):
            raise UnrollkitError(
                f"{key} must be a number, text or a list, got {value!r}."
            ) from None
    if key == "metrics":
        names = value if isinstance(value, list | tuple) else [] if value is None else [value]
        try:
            return [Reference.read(name, folders) for name in names]
        except UnrollkitError as error:
            raise UnrollkitError(f"{key}: {error}") from None
    if key == "data.geometry" and isinstance(value, str | os.PathLike):
        places = [folder / Path(value).expanduser() for folder in (*folders, Path.cwd())]
        return str(next(filter(Path.is_file, places), places[-1]).resolve())
    if key in CODE and (callable(value) or ":" in str(value) or (key != "method" and value)):
        try:
            return Reference.read(value, folders)
        except UnrollkitError as error:
            raise UnrollkitError(f"{key}: {error}") from None
    if key in ("modality", "method"):
        names = set(built_in("methods" if key == "method" else "modalities")) - {"user"}
        if str(value) not in names:
            own = ["file.py:name"] if key == "method" else []
            raise unknown(key, str(value), [*sorted(names), *own])
    if key.endswith(".weights") and value in ("deepinv", SHIPPED):
        return value
    if key.endswith((".weights", ".path")) and isinstance(value, str | os.PathLike):
        return str(Path(value).expanduser().resolve())
    return value


def _explain(error: ValidationError, values: Mapping[str, Any]) -> str:
    def key_of(location: tuple[int | str, ...]) -> str:
        dotted = ".".join(map(str, location[:2]))
        return dotted if dotted in DEFAULTS else ".".join(map(str, location[:1]))

    key = key_of(error.errors()[0]["loc"])
    reasons = dict.fromkeys(
        problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        for problem in error.errors()
        if key_of(problem["loc"]) == key
    )
    subject = f"{key} cannot be {values.get(key)!r}: " if key else ""
    return f"{subject}{', or '.join(reasons)}."


def resolve(preset: str, overrides: Mapping[str, Any], folders: Sequence[Path] = ()) -> Settings:
    """A preset with some of its settings replaced, by dotted or by nested names."""
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    given, base = flatten(overrides), dict(PRESETS[preset])
    if given.get("data.path") is not None:
        base |= WITH_DATA.get(preset, {})
    if given.get("operator.factory"):
        base |= WITH_OWN_OPERATOR
    if given.get("network.weights") == SHIPPED and not given.get("network.factory"):
        base |= shipped_architecture((DEFAULTS | base | given)["modality"], given)
    elif given.get("network.weights"):  # They expect plain images, and Muon would soon undo them.
        base |= {"network.sharpen": 1.0, "optimiser": "adam"}
    if "least_squares.iterations" in given and base.get("start") == "tv":
        base["start"] = "least_squares"  # Or the setting would do nothing.
    return from_flat(base | given, folders)


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """The values of `--set KEY=VALUE` flags, read as YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip() or not text.strip():
            raise UnrollkitError(f"--set needs KEY=VALUE, such as steps=400, got {assignment!r}.")
        overrides[key.strip()] = parse_yaml(text, f"--set {key}")
    return overrides


def parse_bytes(text: str) -> int:
    """A size such as 24GB (powers of 1000) or 500 MiB (powers of 1024)."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?)b?|b)", str(text).strip().lower())
    if not match or float(match[1]) == 0:
        raise UnrollkitError(f"{text!r} is not a size: write it with a unit, as 24GB or 500MiB.")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)
