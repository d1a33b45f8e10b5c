"""From a preset and `--set` flags, or from a model file, to checked settings."""

import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import ByteSize, TypeAdapter, ValidationError

from unrollkit.errors import UnrollkitError, unknown
from unrollkit.io.text import parse_yaml
from unrollkit.settings.code import UserFunction, names_code
from unrollkit.settings.declared import (
    CONSTANTS,
    DEFAULTS,
    EFFECTS,
    IN_MODEL,
    affected_by,
    name_of_field,
)
from unrollkit.settings.given import find_file
from unrollkit.settings.modalities import MODALITIES
from unrollkit.settings.presets import PRESETS, RECIPES
from unrollkit.settings.run import CODE, Settings, flatten, from_flat
from unrollkit.settings.shipped import SHIPPED, shipped_path
from unrollkit.stored.models import read_header

_FINE_TUNING_RATE = 5e-4
#: Training from a model leaves these to the run: they suit the machine, and not the weights.
_OF_THE_MACHINE = ("precision", "checkpointing", "tile")
#: Training from a shipped model leaves these to the preset too: they suit its data.
_OF_THE_DATA = ("patch", "approximation", "fit", "inference", "refit")
_ONLY_SIMULATED = ("shape", "oversampling", "noise", "detector", "geometry", "simulation", "coils")
#: The user's functions that a model may need, and the keyword of `uk.load` for each.
_MODEL_CODE = {"network.factory": "network", "start": "start"}


def takes_list(key: str) -> bool:
    """Whether a list is one value of this setting, and not an axis of values."""
    return isinstance(DEFAULTS.get(key), list) or key in ("data.validation", "data.test")


def preset_settings(preset: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting as the preset has it, for a user who gives the settings `given`."""
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    modality = "custom" if given.get("operator.factory") else PRESETS[preset]["modality"]
    modality = str(given.get("modality", modality))
    values = CONSTANTS | DEFAULTS | RECIPES.get(modality, {}) | PRESETS[preset]
    return json.loads(json.dumps(values | {"modality": modality}))


def resolve(preset: str, overrides: Mapping[str, Any], folders: Sequence[Path] = ()) -> Settings:
    """A preset with some of its settings replaced, by dotted or by nested names."""
    given = flatten(overrides)
    return with_given(preset_settings(preset, given), given, folders)


def with_given(
    base: Mapping[str, Any], given: Mapping[str, Any], folders: Sequence[Path] = ()
) -> Settings:
    """`base`, which holds every setting, with those that the user gave."""
    base, given = dict(base), dict(given)
    if fixed := [key for key in given if key in CONSTANTS and given[key] != base[key]]:
        values = ", ".join(f"{key}={base[key]}" for key in fixed)
        raise UnrollkitError(f"The recipe fixes {values}. Leave that out of your settings.")
    if given.get("network.factory"):  # A preset's weights are DRUNet's.
        base["network.weights"] = None
    weights = given.get("network.weights")
    if weights and isinstance(weights, str | os.PathLike):
        source = find_file("network.weights", weights, folders)
        modality = base["modality"]
        if header := read_header(shipped_path(modality) if source == SHIPPED else Path(source)):
            return _fine_tuning(base, given, header.settings, folders)
        # Bare weights expect plain images, and Muon would soon undo them.
        base |= {"network.sharpen": 1.0, "optimiser": "adam"}
    return from_flat(base | given, folders)


def _fine_tuning(
    base: dict[str, Any], given: dict[str, Any], stored: dict[str, Any], folders: Sequence[Path]
) -> Settings:
    """Settings that go on from a model's. Those that give its weights their meaning must stay."""
    weights, asked = given["network.weights"], base | given
    source, kinds = f"network.weights={weights}", (stored["modality"], asked["modality"])
    channels = {part.channels for name, part in MODALITIES.items() if name in kinds}
    if len(channels) > 1 and "custom" not in kinds:
        raise UnrollkitError(f"{source} is a model for {kinds[0]}. Use --preset demo-{kinds[0]}.")
    same = kinds[0] == kinds[1]
    fixed = [key for key in stored if _affects(key) == "network" or (key == "start" and same)]
    taken = [key for key in stored if _in_model(key)] if same else [*fixed, "start"]
    left = _OF_THE_MACHINE + _OF_THE_DATA * (weights == SHIPPED)
    inherited = {
        key: stored[key]
        for key in taken
        if key.partition(".")[0] not in left
        and not (key in CODE and names_code(stored[key]))  # Only the user may name code.
        and not (key == "inference.passes" and base.get(key) == "auto")
    }
    rate = min(_FINE_TUNING_RATE, base["lr"])
    settings = from_flat(base | inherited | {"lr": rate} | given, folders)
    found = settings.flat()
    for key in fixed if settings.method_impl.has_network else ():
        if key in _MODEL_CODE and names_code(stored[key]):
            if not names_code(found[key]):
                raise UnrollkitError(
                    f"{source} was trained with {key}={stored[key]}. No code that a file names is "
                    f"run, so give {key} yourself."
                )
        elif settings.uses(key) and found.get(key) != stored[key]:
            raise UnrollkitError(
                f"{source} needs {key}={stored[key]}, not {found.get(key)}. Leave {key} out."
            )
    return settings


def _affects(key: str) -> str | None:
    return affected_by(key) if name_of_field(key) in EFFECTS else None


def _in_model(key: str) -> bool:
    """An unknown setting may well be, so it is passed on to be refused."""
    return _affects(key) in (*IN_MODEL, None)


def of_model(
    file: object, stored: Mapping[str, Any], **functions: Callable[..., Any] | None
) -> Settings:
    """The settings that a model file holds. No file that they name is read, and no code is run.

    `functions` are the caller's `network` and `start`, for a model that was trained with its own.
    """
    values = {key: value for key, value in stored.items() if _in_model(key)}
    for key, keyword in _MODEL_CODE.items():
        name, function = values.get(key), functions.get(keyword)
        own = names_code(name) or bool(name and keyword == "network")
        if own and function is None:
            raise UnrollkitError(
                f"{file} was trained with the {keyword} {name}, and loading runs no code that a "
                f"file names. Pass the function: uk.load(path, {keyword}=make), or --{keyword} "
                "file.py:make."
            )
        if function is not None:
            if not own:
                raise UnrollkitError(f"{file} has a built-in {keyword}: leave `{keyword}` out.")
            values[key] = UserFunction.to(function, str(name))
    try:
        if names_code(values.get("method")):
            raise UnrollkitError(f"its method is {values['method']!r}")
        return from_flat(values)
    except UnrollkitError as error:
        raise UnrollkitError(f"{file} is damaged: {str(error)[:300]}") from None


def remarks(
    preset: str, given: Iterable[str], runs: Iterable[Settings], measured: bool = False
) -> list[str]:
    """Sentences on the settings that the user gave and that do more, or less, than they seem to.

    `given` are their dotted names, `runs` all that was resolved from them, and `measured` says
    that every scan of the data is a measured one.
    """
    given, runs, said = list(dict.fromkeys(given)), list(runs), []

    def base(run: Settings) -> dict[str, Any]:
        return preset_settings(preset, {"modality": run.modality})

    def acts(key: str, run: Settings) -> bool:
        simulates = not measured or (run.data.generated and run.uses("data.generated"))
        return run.uses(key) and bool(
            simulates or key not in [f"data.{n}" for n in _ONLY_SIMULATED]
        )

    unused = [
        key
        for key in given
        if _affects(key) not in ("nothing", None)
        and not any(acts(key, run) for run in runs)
        and any(run.flat().get(key) != base(run).get(key) for run in runs)
    ]
    if unused:
        said.append(f"Given but unused, as nothing here depends on it: {', '.join(unused)}.")
    for run in runs if "network.weights" in given else ():
        usual, said_too = base(run), {*given, "method"}
        if changed := [
            f"{key}={value}".replace(" ", "")
            for key, value in run.flat().items()
            if key not in said_too
            and key in DEFAULTS
            and (_affects(key) in IN_MODEL or key in ("lr", "optimiser"))
            and run.trains
            and run.uses(key)
            and value != usual.get(key)
        ]:
            said.append(f"To suit network.weights, training takes {', '.join(changed)}.")
    return list(dict.fromkeys(said))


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
    with suppress(ValidationError):
        if str(text).strip()[-1:].isalpha() and (
            size := TypeAdapter(ByteSize).validate_python(text)
        ):
            return int(size)
    raise UnrollkitError(f"{text!r} is not a size: write it with a unit, as 24GB or 500MiB.")
