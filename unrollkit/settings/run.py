"""Every setting of a run, checked without importing torch. docs/settings.md describes them."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import ValidationError, model_validator
from pydantic.fields import FieldInfo

from unrollkit.errors import UnrollkitError, unknown
from unrollkit.files import file_digest
from unrollkit.settings import schema
from unrollkit.settings.code import UserFunction, names_code
from unrollkit.settings.parts import METHODS, built_in
from unrollkit.settings.schema import (
    Count,
    Decay,
    Effect,
    Name,
    NonNegative,
    Patch,
    Positive,
    Whole,
    name_or,
    only,
    setting,
    unrolls,
)
from unrollkit.settings.shipped import SHIPPED, shipped_path
from unrollkit.stored.models import read_header

#: The settings that may name a user's function.
CODE = ("method", "start", "loss", "metrics", "network.factory", "operator.factory")
IN_MODEL = ("method", "start", "fit", "network", "model")
_KEYWORDS = ("network.options.", "operator.options.")


def _can_filter(run: Settings) -> bool:
    modality = run.modality_impl
    in_start = modality.always_weighted and run.method_impl.start(run)
    return "ramp" in modality.offers and (unrolls(run) or bool(in_start))


class Settings(schema.Section):
    """All the settings of one run."""

    modality: str = setting("cbct", "method")
    """`cbct`, `mri` or `radial`; choose it through the preset. Your own operator makes it
    `custom`."""
    method: Name = setting("unrolled", "method", common=True)
    """`unrolled`, `postprocess`, `fdk`, `rss`, `least_squares`, `tv`, `pnp`, `dpir`, `inr`, or
    [your own](own_parts.md#a-method)."""
    patch: Patch = setting("8x32x32", "model", common=True)
    """The training patch: three sides for a 3D network, two for a 2D one, or `full`."""
    slab_depth: Count = setting(
        8, "model", when=lambda run: run.patch == "full" and run.modality_impl.slice_wise
    )
    """The number of slices that `patch=full` takes in Cartesian MRI."""
    unroll_depth: Count = setting(3, "model", when=unrolls, common=True)
    """The number of unrolled iterations, K."""
    approximation: bool = setting(False, "model", when=unrolls, common=True)
    """Use a fitted approximation H in place of AᵀA."""
    start: Annotated[str, name_or("least_squares", "fdk", "adjoint", "tv")] = setting(
        "least_squares", "method", when=lambda run: run.method_impl.takes_start
    )
    """The first estimate: `least_squares`, `fdk`, `adjoint` (Aᵀy / L), `tv`, or
    [your own](own_parts.md#a-start). Methods without a network take least squares for `tv`."""
    filtered: bool = setting(True, "method", when=_can_filter)
    """Weight the data step: by the ramp filter in CT, and by the density weights in non-Cartesian
    MRI."""
    ramp_cap: Positive | None = setting(
        None, "model", when=lambda run: run.modality == "cbct" and unrolls(run) and run.filtered
    )
    """CT's ramp is flat above this × views / (π × columns) cycles per pixel."""
    step_size: Positive = setting(
        1.9, "model", when=lambda run: unrolls(run) and run.data_step != "cg"
    )
    """The gradient step, in units of 1/L. It must be under 2."""
    data_step: Literal["gradient", "cg"] = setting("gradient", "model", when=unrolls)
    """`cg` follows each network step with a few iterations of conjugate gradients, so that the last
    operation is a data step."""
    outer_skip: bool = setting(True, "network")
    """Add the network's output to its input."""
    non_negative: bool = setting(False, "model", when=only("cbct"))
    """Clamp the network's result at zero. CT only."""
    flips: bool = setting(False, "model")
    """Show the network its input flipped and rotated."""
    steps: Count = setting(400, "training", common=True)
    """The number of updates of the weights."""
    voxels: Count | None = setting(None, "nothing")
    """The voxels that training sees in all. It replaces `steps`, so that patches compare at equal
    data."""
    batch_size: Count = setting(2, "training")
    """Patches per forward and backward pass."""
    accumulation: Count = setting(1, "training")
    """Passes per step."""
    loss: Annotated[str, name_or("mse", "charbonnier", "log_mse")] = setting("mse", "training")
    """On the scaled image: `mse`; `charbonnier`, √(error² + knee²); `log_mse`, the log of each
    patch's MSE, so that easy and hard patches count alike; or [your own](own_parts.md#a-loss)."""
    loss_knee: Positive = setting(
        0.01, "training", when=lambda run: run.loss in ("charbonnier", "log_mse")
    )
    """The knee of `charbonnier`. `log_mse` adds its square to the MSE, so that patches of air do
    not take over the gradient."""
    optimiser: Literal["adam", "muon"] = setting("adam", "training")
    """`muon` updates the hidden layers with Muon, at ten times Adam's rate."""
    lr: Positive = setting(3e-3, "training", common=True)
    """Adam's learning rate."""
    final_lr: NonNegative = setting(1e-6, "training")
    """Where the cosine decay of the rate ends."""
    beta2: Decay = setting(0.95, "training")
    """Adam's β₂."""
    clip_norm: Positive | None = setting(1.0, "training")
    """The gradient's largest norm, or `null`."""
    average: Decay = setting(0.0, "training")
    """The decay of a running average of the weights, which is then what is scored and saved."""
    seed: Whole = setting(
        0,
        "result",
        when=lambda run: run.method_impl.has_network or run.method_impl.seeded,
        common=True,
    )
    """Seeds the first weights and the patches. The data have `data.seed`."""
    device: Literal["auto", "cpu", "cuda"] = setting("auto", "nothing")
    """`auto` takes the GPU if there is one, and stops if torch cannot use it."""
    precision: Literal["auto", "fp32", "bf16"] = setting("auto", "model")
    """That of the network alone. `auto` is bf16 where the hardware has it."""
    checkpointing: Literal["none", "iteration", "block", "tiles"] = setting(
        "none", "model", common=True
    )
    """What the backward pass recomputes, to save memory. That is each call of the network
    (`iteration`), each residual block as well (`block`), or
    [each tile](method.md#tiled-checkpoints)."""
    tile: Patch = setting("8x128x128", "model", when=lambda run: run.checkpointing == "tiles")
    """What the network sees at once with `checkpointing=tiles`. Two sides keep the patch's
    depth."""
    padding: Literal[8, 16] = setting(8, "model")
    """The network's input is padded to a multiple of this. 16 is deepinv's rule, which spares
    patches whose sides are all 32, 40, 48 and so on."""
    protocol: Literal["volume", "paper_ct", "paper_ct_fixed_peak", "calgary", "fastmri"] = setting(
        "volume", "result"
    )
    """[How PSNR and SSIM are computed](data.md#scores)."""
    metrics: tuple[Name, ...] = setting((), "result")
    """[Your own scores](own_parts.md#a-metric), each as `file.py:name`."""
    validate_every: Whole = setting(0, "nothing")
    """Steps between validations; 0 validates at the end only. It does not change a trial's id."""
    save_interval: NonNegative = setting(20, "nothing")
    """Seconds between checkpoints. It does not change a trial's id."""
    data: schema.Data = schema.Data()
    operator: schema.Operator = schema.Operator()
    network: schema.NetworkOptions = schema.NetworkOptions()
    fit: schema.Fit = schema.Fit()
    inference: schema.Inference = schema.Inference()
    refit: schema.Refit = schema.Refit()
    least_squares: schema.LeastSquaresOptions = schema.LeastSquaresOptions()
    tv_start: schema.TvStart = schema.TvStart()
    dpir: schema.DpirOptions = schema.DpirOptions()
    inr: schema.InrOptions = schema.InrOptions()
    pnp: schema.PnpOptions = schema.PnpOptions()
    tv: schema.TvOptions = schema.TvOptions()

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
                able = [key for key, part in built_in("modalities").items() if need in part.offers]
                raise ValueError(
                    f"{name} needs modality {' or '.join(able)}, not {self.modality}: {fix}"
                )
        if self.step_size >= 2:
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
    def modality_impl(self) -> Any:
        return built_in("modalities")[self.modality]

    @property
    def method_impl(self) -> Any:
        return METHODS["user" if isinstance(self.method, UserFunction) else self.method]

    @property
    def network_impl(self) -> Any:
        return built_in("networks")["user" if self.network.factory else "drunet"]

    @property
    def trains(self) -> bool:
        return self.method_impl.trains

    @property
    def ramp(self) -> float | None:
        """The cap on the data step's ramp filter, which may be infinite. None without a filter."""
        cap = self.ramp_cap if self.uses("ramp_cap") else None
        return (cap or float("inf")) if self.filtered and self.uses("filtered") else None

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

    @property
    def dims(self) -> int | None:
        return self.method_impl.dims(self)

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
        return {key: value for key, value in self.flat().items() if affected_by(key) in IN_MODEL}

    def shown(self) -> dict[str, Any]:
        """The settings that can change the result. A file counts by its content."""
        used = {key: value for key, value in self.flat().items() if self.uses(key)}
        for key, value in used.items():
            if key == "start":
                used[key] = self.method_impl.start(self)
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


def fields_of(section: type[schema.Section], prefix: str = "") -> dict[str, FieldInfo]:
    """The fields of a section and of the sections in it, by their dotted names."""
    found: dict[str, FieldInfo] = {}
    for name, field in section.model_fields.items():
        nested = isinstance(field.default, schema.Section)
        found |= fields_of(type(field.default), f"{name}.") if nested else {prefix + name: field}
    return found


def effect_of(key: str, field: FieldInfo) -> Effect:
    """What the field declares. A method's own options need declare nothing."""
    declared = next((entry for entry in field.metadata if isinstance(entry, Effect)), None)
    group = key.partition(".")[0]
    if isinstance(Settings.model_fields[group].default, schema.MethodOptions):
        when = (declared or Effect("result")).when
        return Effect("result", lambda run: run.method == group and when(run))
    if declared is None:
        raise TypeError(f"{key} does not say what it affects: declare it with `setting`.")
    return declared


def name_of_field(key: str) -> str:
    """The setting that a key belongs to, as `network.options.width` does to `network.options`."""
    return ".".join(key.split(".")[:2])


def affected_by(key: str) -> schema.Affects:
    """For a key of `flat` or of `identity`."""
    if key == "code.start":
        return "start"
    return EFFECTS[name_of_field(key.removeprefix("code."))].affects


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _content(key: str, path: Path) -> str:
    if not path.is_file():
        raise UnrollkitError(f"{key}: there is no file {path}.")
    return _digest_of_version(path, path.stat().st_ctime_ns)


@lru_cache
def _digest_of_version(path: Path, _changed: int) -> str:
    return file_digest(path)[:16]


def from_flat(values: Mapping[str, Any], folders: Sequence[Path] = ()) -> Settings:
    """Settings from dotted names; those left out keep their defaults.

    A user's files are looked for in `folders` and in the working folder.
    """
    nested: dict[str, Any] = {}
    for key, value in values.items():
        if key not in DEFAULTS and not key.startswith(_KEYWORDS):
            group = f"{key.partition('.')[0]}."
            names = [*DEFAULTS, *(f"{options}NAME" for options in _KEYWORDS)]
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
        parts = set(METHODS if key == "method" else built_in("modalities")) - {"user"}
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


def _summary(field: FieldInfo) -> str:
    text = " ".join(f"{field.description}".split())
    return re.sub(r"\]\(.*?\)|[`\[]", "", text).split(". ")[0].rstrip(".")


FIELDS = fields_of(Settings)
EFFECTS = {key: effect_of(key, field) for key, field in FIELDS.items()}
#: Unchecked, since a check imports the modalities, and they import this module.
DEFAULTS = Settings.model_construct().flat()
#: The settings that name a file, which counts by its content.
FILES = ("data.geometry", *(key for key in FIELDS if key.endswith(".weights")))
#: The settings that most users need, each with its first sentence as plain text.
COMMON = {key: _summary(field) for key, field in FIELDS.items() if EFFECTS[key].common}
