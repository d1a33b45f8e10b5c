"""Every setting of a run, checked without importing torch. docs/settings.md describes them."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, model_validator

from unrollkit.errors import UnrollkitError
from unrollkit.files import file_digest
from unrollkit.settings import schema
from unrollkit.settings.presets import PRESETS
from unrollkit.settings.schema import Count, NonNegative, Patch, Positive, Whole
from unrollkit.settings.text import parse_yaml

REFERENCES = {"cbct": ("fdk", "least_squares", "tv"), "mri": ("rss", "least_squares", "tv")}

_EVERY_METHOD = {"modality", "method", "protocol", "data"}
_TRAINING = {
    *("patch", "slab_depth", "steps", "batch_size", "accumulation", "lr", "final_lr", "clip_norm"),
    *("seed", "precision", "checkpointing", "padding", "start", "outer_skip", "network"),
    *("beta2", "inference.tiles", "inference.overlap"),
}
_UNROLLING = {"unroll_depth", "approximation", "filtered", "step_size", "inference.passes", "fit"}
#: The settings, or whole groups of them, that can change each method's result.
_USES = {
    "unrolled": _TRAINING | _UNROLLING,
    "postprocess": _TRAINING,
    "fdk": set(),
    "rss": set(),
    "least_squares": set(),
    "tv": {"start", "tv"},
    "pnp": _TRAINING | {"pnp"},
    "dpir": {"start", "dpir"},
    "inr": {"start", "seed", "inr"},
}
_ONLY_CBCT = {
    *("filtered", "data.views", "data.detector"),
    *("inr.levels", "inr.base_resolution", "inr.table_size", "inr.rays"),
}
_ONLY_MRI = {"data.rates", "data.coils", "data.centre_radius", "slab_depth"}
_WEIGHT_FILES = ("network.weights", "dpir.weights")


class Settings(schema.Section):
    """The defaults are those of `demo-cbct`."""

    modality: Literal["cbct", "mri", "custom"] = "cbct"
    method: Literal[
        "unrolled", "postprocess", "fdk", "rss", "least_squares", "tv", "pnp", "dpir", "inr"
    ] = "unrolled"
    patch: Patch = "8x32x32"
    slab_depth: Count = 8
    unroll_depth: Count = 3
    approximation: bool = False
    start: Literal["least_squares", "fdk", "adjoint"] = "least_squares"
    filtered: bool = True
    step_size: Positive = 1.9
    outer_skip: bool = True
    steps: Count = 400
    batch_size: Count = 2
    accumulation: Count = 1
    lr: Positive = 3e-3
    final_lr: NonNegative = 1e-6
    beta2: Annotated[float, Field(ge=0, lt=1)] = 0.95
    clip_norm: Positive | None = 1.0
    seed: Whole = 0
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    checkpointing: Literal["none", "iteration", "block"] = "none"
    padding: Literal[8, 16] = 8
    protocol: Literal["volume", "paper_ct", "paper_ct_fixed_peak", "calgary", "fastmri"] = "volume"
    validate_every: Whole = 0
    save_interval: NonNegative = 20
    data: schema.Data = schema.Data()
    network: schema.Network = schema.Network()
    fit: schema.Fit = schema.Fit()
    inference: schema.Inference = schema.Inference()
    least_squares: schema.LeastSquares = schema.LeastSquares()
    tv: schema.TotalVariation = schema.TotalVariation()
    pnp: schema.PlugAndPlay = schema.PlugAndPlay()
    dpir: schema.Dpir = schema.Dpir()
    inr: schema.Inr = schema.Inr()

    @model_validator(mode="after")
    def _fits_together(self) -> Settings:
        needs = {
            "method=fdk": (self.method == "fdk", "cbct", "use method=rss for MRI"),
            "method=rss": (self.method == "rss", "mri", "use method=fdk for CT"),
            "start=fdk": (self.start == "fdk", "cbct", "use adjoint or least_squares"),
            "filtered=true": (self.filtered, "cbct", "set filtered=false"),
        }
        for name, (chosen, modality, fix) in needs.items():
            if chosen and self.modality != modality:
                raise ValueError(f"{name} needs modality {modality}, not {self.modality}: {fix}")
        if self.step_size >= 2:
            raise ValueError("step_size must be under 2, or the data step diverges on the volume")
        if self.uses("network") and self.network.init == "residual":
            if not self.outer_skip:
                raise ValueError("outer_skip=false needs network.init=deepinv")
            if self.network.weights is not None:
                raise ValueError("network.weights needs network.init=deepinv")
        for name, values in (("views", self.data.views), ("rates", self.data.rates)):
            if len(set(values)) < len(values):
                raise ValueError(f"data.{name} holds a value twice: {list(values)}")
        return self

    @property
    def trains(self) -> bool:
        return self.method in ("unrolled", "postprocess")

    @property
    def filters(self) -> bool:
        return self.filtered and self.uses("filtered")

    @property
    def approximates(self) -> bool:
        return self.approximation and self.uses("approximation")

    @property
    def dims(self) -> int | None:
        """Whether the method works on slices (2) or on volumes (3); None without a network."""
        if self.uses("patch"):
            return 2 if self.patch.count("x") == 1 else 3
        return {"dpir": 2, "inr": 3}.get(self.method)

    def box_shape(self, volume_shape: tuple[int, int, int]) -> tuple[int, int, int]:
        """The patch as a box (z, y, x). MRI's `full` is a slab: its slices are independent."""
        nz, ny, nx = volume_shape
        if self.patch == "full":
            return min(self.slab_depth, nz) if self.modality == "mri" else nz, ny, nx
        z, y, x = [1, *map(int, self.patch.split("x"))][-3:]
        return z, y, x

    def uses(self, key: str) -> bool:
        """Whether the setting, or group of settings, can change this run's result."""
        group = key.partition(".")[0]
        if group == "least_squares":
            from_start = self.uses("start") and self.start == "least_squares"
            return from_start or self.method == "least_squares"
        idle = (
            key == "data.path"  # The data's fingerprint stands for it.
            or (key == "data.phantoms" and self.data.path is not None)
            or (key in _ONLY_CBCT and self.modality != "cbct")
            or (key in _ONLY_MRI and self.modality != "mri")
            or (key == "slab_depth" and self.patch != "full")
            or (group == "fit" and not self.approximation)
            or (key in ("fit.steps", "fit.batch_size", "fit.lr") and self.fit.solver != "adam")
            or (key == "fit.probes" and self.fit.solver == "adam")
        )
        return not idle and bool({key, group} & (_EVERY_METHOD | _USES[self.method]))

    def flat(self) -> dict[str, Any]:
        """All settings by their dotted names."""
        return _flatten(self.model_dump(mode="json"))

    def identity(self) -> dict[str, Any]:
        """The settings that can change the result. A file of weights counts by its content."""
        used = {key: value for key, value in self.flat().items() if self.uses(key)}
        for key in _WEIGHT_FILES:
            if used.get(key) not in (None, "deepinv"):
                used[key] = _weights_digest(key, used[key])
        return used

    def replace(self, **changes: Any) -> Settings:
        return from_flat(self.flat() | _flatten(changes))


def _flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _weights_digest(key: str, path: str) -> str:
    if not Path(path).is_file():
        raise UnrollkitError(f"{key}: there is no file {path}. Give a file, deepinv or null.")
    return _digest_of_version(path, Path(path).stat().st_ctime_ns)


@lru_cache
def _digest_of_version(path: str, _changed: int) -> str:
    return f"sha256:{file_digest(Path(path))[:16]}"


_DEFAULTS = Settings().flat()


def takes_list(key: str) -> bool:
    """Whether a list is one value of this setting, and not an axis of values."""
    return isinstance(_DEFAULTS.get(key), list) or key in ("data.validation", "data.test")


def unknown(kind: str, name: str, choices: Iterable[str]) -> UnrollkitError:
    """The error for a name that is not among `choices`."""
    choices = list(choices)
    close = difflib.get_close_matches(name, choices, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return UnrollkitError(f"Unknown {kind} {name!r}.{hint} Valid choices: {', '.join(choices)}.")


def from_flat(values: Mapping[str, Any]) -> Settings:
    """Settings from dotted names; those left out keep their defaults."""
    nested: dict[str, Any] = {}
    for key, value in values.items():
        if key not in _DEFAULTS:
            group = f"{key.partition('.')[0]}."
            siblings = [name for name in _DEFAULTS if name.startswith(group)]
            raise unknown("setting", key, siblings or _DEFAULTS)
        if key in ("data.path", *_WEIGHT_FILES) and isinstance(value, str | os.PathLike):
            # Trials run in another directory.
            named = key != "data.path" and value == "deepinv"
            value = value if named else str(Path(value).expanduser().resolve())
        group, _, name = key.rpartition(".")
        (nested.setdefault(group, {}) if group else nested)[name] = value
    try:
        return Settings.model_validate(nested)
    except ValidationError as error:
        raise UnrollkitError(_explain(error, values)) from None


def _explain(error: ValidationError, values: Mapping[str, Any]) -> str:
    def key_of(location: tuple[int | str, ...]) -> str:
        dotted = ".".join(map(str, location[:2]))
        return dotted if dotted in _DEFAULTS else ".".join(map(str, location[:1]))

    key = key_of(error.errors()[0]["loc"])
    reasons = dict.fromkeys(
        problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        for problem in error.errors()
        if key_of(problem["loc"]) == key
    )
    subject = f"{key} cannot be {values.get(key)!r}: " if key else ""
    return f"{subject}{', or '.join(reasons)}."


def resolve(preset: str, overrides: Mapping[str, Any]) -> Settings:
    """A preset with some of its settings replaced, by dotted or by nested names."""
    if preset not in PRESETS:
        raise unknown("preset", preset, PRESETS)
    return from_flat(PRESETS[preset] | _flatten(overrides))


def prerequisite(settings: Settings) -> Settings | None:
    """The trial whose model this one uses: plug-and-play's prior is a post-processing network."""
    return settings.replace(method="postprocess") if settings.method == "pnp" else None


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
