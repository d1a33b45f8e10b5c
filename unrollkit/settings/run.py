"""The settings of one run, checked without importing torch, and what follows from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationError, model_validator

from unrollkit.errors import UnrollkitError
from unrollkit.files import file_digest
from unrollkit.settings.code import UserFunction
from unrollkit.settings.declared import (
    CODE,
    EFFECTS,
    FILES,
    IN_MODEL,
    Declared,
    affected_by,
    name_of_field,
)
from unrollkit.settings.fields import flatten
from unrollkit.settings.given import explain, nested
from unrollkit.settings.modalities import MODALITIES, Modality
from unrollkit.settings.parts import METHODS
from unrollkit.settings.presets import RECIPES
from unrollkit.settings.shipped import SHIPPED, shipped_path
from unrollkit.stored.models import read_header


class Settings(Declared):
    """All the settings of one run."""

    @model_validator(mode="after")
    def _fits_together(self) -> Settings:
        modality = self.modality_impl
        direct = " or ".join(name for name in METHODS if METHODS[name].needs in modality.offers)
        for name, need, fix in (
            (f"method={self.method}", self.method_impl.needs, f"use method={direct or 'tv'}"),
            ("start=fdk", self.start == "fdk" and "fdk", "use adjoint or least_squares"),
            ("filtered=true", self.filtered and "ramp", "set filtered=false"),
            ("data.geometry", self.data.geometry and "rays", "leave it out"),
            ("tv_start.solver=subsets", self.tv_start.solver == "subsets" and "rays", "use fista"),
            ("operator.factory", self.operator.factory and "factory", "leave modality out"),
        ):
            if need and need not in modality.offers:
                able = [key for key, part in MODALITIES.items() if need in part.offers]
                raise ValueError(
                    f"{name} needs modality {' or '.join(able)}, not {self.modality}: {fix}"
                )
        if self.method_impl.staged and self.steps < self.unroll_depth:
            raise ValueError(
                f"method=staged shares steps={self.steps} among unroll_depth={self.unroll_depth} "
                "stages, and each needs at least one"
            )
        if self.step >= 2:
            raise ValueError("step_size must be under 2, or the data step diverges on the volume")
        if self.uses("network.init") and self.network.init == "residual":
            if not self.outer_skip:
                raise ValueError("outer_skip=false needs network.init=deepinv")
            file = Path(self.network.weights or "")
            if self.network.weights == "deepinv" or (file.is_file() and not read_header(file)):
                raise ValueError("network.weights needs network.init=deepinv, or a model file")
        if self.uses("network.factory") and self.network.weights in (SHIPPED, "deepinv"):
            raise ValueError(
                f"network.weights={self.network.weights} are DRUNet's, and do not fit "
                "network.factory: give a file of your network's weights, or null"
            )
        if self.uses("network.factory") and self.checkpointing == "block":
            raise ValueError("checkpointing=block needs the built-in network: use iteration")
        for name in ("views", "rates", "spokes"):
            values = getattr(self.data, name)
            if len(set(values)) < len(values):
                raise ValueError(f"data.{name} holds a value twice: {list(values)}")
        return self

    @property
    def modality_impl(self) -> Modality:
        return MODALITIES[self.modality]

    @property
    def method_impl(self) -> Any:
        return METHODS["user" if isinstance(self.method, UserFunction) else self.method]

    @property
    def trains(self) -> bool:
        return self.method_impl.trains

    @property
    def step(self) -> float:
        """`step_size` as a number."""
        converged = self.start == "tv" and self.tv_start.solver == "subsets"
        return (0.6 if converged else 1.9) if self.step_size == "auto" else self.step_size

    @property
    def ramp(self) -> float | None:
        """The cap on the data step's ramp filter, which may be infinite. None without a filter."""
        cap = self.ramp_cap if self.uses("ramp_cap") else None
        return (cap or float("inf")) if self.filtered and self.uses("filtered") else None

    @property
    def start_iterations(self) -> int:
        """Those of `start=least_squares`. Model files that say `auto` rely on these numbers."""
        given = self.least_squares.iterations
        return given if given != "auto" else 20 if self.modality in ("mri", "radial") else 30

    @property
    def start_ramp(self) -> float | None:
        """That of the start. Under a capped ramp, TV converges in a few dozen iterations."""
        if self.modality_impl.always_weighted:
            return self.ramp
        filters = self.method_impl.start(self) == "tv" and "ramp" in self.modality_impl.offers
        return 1.0 if filters else None

    @property
    def approximates(self) -> bool:
        return self.approximation and self.uses("approximation")

    @property
    def refits(self) -> bool:
        return self.refit.iterations > 0 and self.uses("refit")

    def stage_at(self, step: int) -> tuple[int, range]:
        """The stage that a step trains, and all of that stage's steps."""
        count = self.unroll_depth if self.method_impl.staged else 1
        stage = min(step * count // self.steps, count - 1)
        return stage, range(*(-(-k * self.steps // count) for k in (stage, stage + 1)))

    @property
    def dims(self) -> int | None:
        """Whether its network works on slices (2) or on volumes (3)."""
        of_patch = 2 if self.patch.count("x") == 1 else 3
        return of_patch if self.method_impl.has_network else self.method_impl.fixed_dims

    def box_shape(self, volume_shape: tuple[int, int, int]) -> tuple[int, int, int]:
        """The patch as a box (z, y, x). Where slices are independent, `full` is a slab."""
        nz, ny, nx = volume_shape
        if self.patch == "full":
            return min(self.slab_depth, nz) if self.modality_impl.slice_wise else nz, ny, nx
        z, y, x = [1, *map(int, self.patch.split("x"))][-3:]
        return z, y, x

    def seen(self, box: Sequence[int]) -> tuple[int, ...]:
        """How much of a box (z, y, x) the network sees at once: all of it, or one tile."""
        if self.checkpointing != "tiles" or self.tile == "full":
            return tuple(box)
        return tuple(map(min, box, [box[0], *map(int, self.tile.split("x"))][-3:]))

    def uses(self, key: str) -> bool:
        """Whether the setting, or any in the group of settings, can change this run's result."""
        method, name = self.method_impl, name_of_field(key)
        if name not in EFFECTS:
            return any(self.uses(each) for each in EFFECTS if each.startswith(f"{key}."))
        effect = EFFECTS[name]
        if effect.affects in ("training", "network", "model"):
            applies = method.has_network
        else:
            applies = self.approximates if effect.affects == "fit" else effect.affects != "nothing"
        return bool(applies and effect.when(self))

    def flat(self) -> dict[str, Any]:
        """All settings by their dotted names."""
        code = {key: attrgetter(key)(self) for key in CODE} | {"metrics": list(self.metrics)}
        return flatten(self.model_dump(mode="json")) | code

    def for_model(self) -> dict[str, Any]:
        """What a model file stores: the settings that decide how the model reconstructs."""
        values = self.flat() | {"step_size": self.step}
        return {key: value for key, value in values.items() if affected_by(key) in IN_MODEL}

    def shown(self) -> dict[str, Any]:
        """The settings that can change the result. A file counts by its content."""
        used = {key: value for key, value in self.flat().items() if self.uses(key)}
        for key, value in used.items():
            if key == "start":
                used[key] = self.method_impl.start(self)
            elif key == "step_size":
                used[key] = self.step
            elif key in FILES and value == SHIPPED:
                used[key] = f"{SHIPPED}:{_content(key, shipped_path(self.modality))}"
            elif key in FILES and value not in (None, "deepinv"):
                used[key] = f"sha256:{_content(key, Path(value))}"
        return used

    def identity(self) -> dict[str, Any]:
        """What a trial's id is made from: `shown`, and the digests of the user's code."""
        identity: dict[str, Any] = {}
        for key, value in self.shown().items():
            if isinstance(value, UserFunction):
                identity |= {key: str(value), f"code.{key}": value.digest}
            elif key == "metrics" and value:
                identity |= {key: [*map(str, value)], "code.metrics": [n.digest for n in value]}
            else:
                identity[key] = value
        return identity

    def cache_key(self, entry: Literal["scans", "start", "fit"]) -> dict[str, Any]:
        """The part of `identity` that decides this kind of cache entry."""
        return {key: value for key, value in self.identity().items() if affected_by(key) == entry}

    def replace(self, **changes: Any) -> Settings:
        return from_flat(self.flat() | flatten(changes))


def _content(key: str, path: Path) -> str:
    if not path.is_file():
        raise UnrollkitError(f"{key}: there is no file {path}.")
    return _digest_of_version(path, path.stat().st_ctime_ns)


@lru_cache
def _digest_of_version(path: Path, _changed: int) -> str:
    return file_digest(path)[:16]


def from_flat(values: Mapping[str, Any], folders: Sequence[Path] = ()) -> Settings:
    """Settings from dotted names; those left out have their modality's defaults.

    A user's files are looked for in `folders` and in the working folder.
    """
    values = {**RECIPES.get(str(values.get("modality")), {}), **values}
    try:
        return Settings.model_validate(nested(values, folders))
    except ValidationError as error:
        raise UnrollkitError(explain(error, values)) from None
