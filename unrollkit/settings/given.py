"""Settings as a user gives them: their names checked, their files found, their faults explained."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from unrollkit.errors import UnrollkitError, unknown
from unrollkit.settings.code import UserFunction, names_code
from unrollkit.settings.declared import CODE, CONSTANTS, DEFAULTS, FILES
from unrollkit.settings.modalities import MODALITIES
from unrollkit.settings.parts import METHODS
from unrollkit.settings.shipped import SHIPPED

_KEYWORDS = ("network.options.", "operator.options.")


def nested(values: Mapping[str, Any], folders: Sequence[Path]) -> dict[str, Any]:
    """From dotted names to groups."""
    tree: dict[str, Any] = {}
    for key, value in values.items():
        if key not in DEFAULTS and key not in CONSTANTS and not key.startswith(_KEYWORDS):
            group = f"{key.partition('.')[0]}."
            names = [*DEFAULTS, *(f"{options}NAME" for options in _KEYWORDS)]
            raise unknown("setting", key, [n for n in names if n.startswith(group)] or names)
        *groups, name = key.split(".")
        section = tree
        for group in groups:
            if not isinstance(section := section.setdefault(group, {}), dict):
                raise UnrollkitError(f"{key} lies within an option that has a value of its own.")
        section[name] = _located(key, value, folders)
    return tree


def _located(key: str, value: Any, folders: Sequence[Path]) -> Any:
    """The value with its code or its file found, since trials run in another directory."""
    if key.startswith(_KEYWORDS):
        try:
            return json.loads(json.dumps(value, allow_nan=False))
        except (TypeError, ValueError):
            message = f"{key} must be a number, text or a list, got {value!r}."
            raise UnrollkitError(message) from None
    try:
        if key == "metrics":
            names = value if isinstance(value, list | tuple) else [value] * (value is not None)
            return [UserFunction.read(name, folders) for name in names]
        if key in CODE and (names_code(value) or (key.endswith(".factory") and value)):
            return UserFunction.read(value, folders)
    except UnrollkitError as error:
        raise UnrollkitError(f"{key}: {error}") from None
    if key in ("modality", "method"):
        parts = set(METHODS if key == "method" else MODALITIES) - {"user"}
        if str(value) not in parts:
            raise unknown(key, str(value), [*sorted(parts), *["file.py:name"] * (key == "method")])
    if key in (*FILES, "data.path") and isinstance(value, str | os.PathLike):
        return find_file(key, value, folders)
    return value


def find_file(key: str, name: str | os.PathLike[str], folders: Sequence[Path]) -> str:
    """The absolute path. A scan description beside the search space comes first, weights last."""
    if key.endswith(".weights") and name in ("deepinv", SHIPPED):
        return str(name)
    order = [*folders, Path.cwd()] if key == "data.geometry" else [Path.cwd(), *folders]
    places = [folder / Path(name).expanduser() for folder in order]
    return str(next(filter(Path.is_file, places), places[0]).resolve())


def explain(error: ValidationError, values: Mapping[str, Any]) -> str:
    def key_of(location: tuple[int | str, ...]) -> str:
        dotted = ".".join(map(str, location[:2]))
        return dotted if dotted in DEFAULTS | CONSTANTS else ".".join(map(str, location[:1]))

    key = key_of(error.errors()[0]["loc"])
    reasons = dict.fromkeys(
        problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        for problem in error.errors()
        if key_of(problem["loc"]) == key
    )
    subject = f"{key} cannot be {values.get(key)!r}: " if key else ""
    return f"{subject}{', or '.join(reasons)}."
