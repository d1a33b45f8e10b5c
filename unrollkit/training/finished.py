"""Recover the settings and the data of a finished trial from its folder."""

import contextlib
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.settings.code import UserFunction, names_code
from unrollkit.settings.declared import DEFAULTS
from unrollkit.settings.run import CODE
from unrollkit.stored.trials import trial_settings
from unrollkit.training.record import MODEL_FILE, Record


def stored_settings(record: Record, folder: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """The trial's settings by dotted name, with the user's code found again.

    Code that is not found is taken from `given`, the caller's own settings.
    """
    values = trial_settings(record.all_settings, record.settings, folder / MODEL_FILE)
    weights = str(values.get("network.weights"))
    if (
        weights not in ("shipped", "deepinv") and not Path(weights).is_file()
    ):  # Only training reads them.
        values["network.weights"] = None
    if values.get("data.geometry") and not Path(values["data.geometry"]).is_file():
        values["data.geometry"] = given.get("data.geometry") or values["data.geometry"]
    for key in CODE:
        if key == "metrics" or not names_code(values.get(key)):
            continue
        digest = record.settings.get(f"code.{key}", "")
        if found := _find_code(values[key], digest, folder, given) or given.get(key):
            values[key] = found
        elif key == "loss" or not digest:  # Scoring does not need it.
            values[key] = DEFAULTS[key]
        else:
            raise UnrollkitError(
                f"This run used {key}={record.settings[key]}, which has moved or changed, or may "
                f"have come with the run or the data, and so is not run unasked. Name it: --set "
                f"{key}=FILE.py:NAME. A study keeps a copy in its folder."
            )
    names, digests = values.get("metrics") or (), record.settings.get("code.metrics", ())
    metrics = {
        name: _find_code(name, d, folder, given) for name, d in zip(names, digests, strict=True)
    }
    if (lost := [name for name in metrics if not metrics[name]]) and "metrics" not in given:
        warnings.warn(f"Left out {', '.join(lost)}: name the file in `metrics`.", stacklevel=3)
    return values | {"metrics": list(filter(None, metrics.values()))}


def _find_code(
    name: str, digest: str, folder: Path, given: Mapping[str, Any]
) -> UserFunction | None:
    """The user's own unchanged file, where training found it or in the working folder.

    A run may come from someone else, and name any function. So no file counts that lies in its
    `--out`, in the data or among Python's own; nor one in a working folder that holds the run, and
    may have come with it.
    """
    out = (folder.parents[1] if folder.parent.name == "trials" else folder).resolve()
    places = out, sys.prefix, sys.base_prefix, given.get("data.path") or out
    foreign, path = [Path(place).expanduser().resolve() for place in places], Path(name)
    candidates = [name] * (path == path.resolve()) + [path.name] * (
        not out.is_relative_to(Path.cwd())
    )
    for candidate in candidates:
        with contextlib.suppress(UnrollkitError):
            found = UserFunction.read(candidate)
            files = [path.resolve() for path, _ in found.sources.values()]
            own = files and not any(f.is_relative_to(place) for f in files for place in foreign)
            if own and found.digest == digest:
                return found
    return None
