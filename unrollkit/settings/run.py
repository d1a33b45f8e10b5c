"""Every setting of a run, checked without importing torch. docs/settings.md describes them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import create_model, model_validator

from unrollkit.errors import UnrollkitError
from unrollkit.files import file_digest
from unrollkit.settings import schema
from unrollkit.settings.code import Reference
from unrollkit.settings.parts import Method, Modality, Network, built_in
from unrollkit.settings.schema import Count, Decay, Name, NonNegative, Patch, Positive, Whole
from unrollkit.settings.shipped import SHIPPED, shipped_path

#: The settings of the first release, which a trial's identity holds even at their defaults. Any
#: other counts only away from its default, so adding one changes no id. Never add to this list.
_ALWAYS_IN_IDENTITY = set(
    """modality method patch slab_depth unroll_depth approximation start filtered step_size
    outer_skip steps batch_size accumulation lr final_lr beta2 clip_norm seed precision
    checkpointing padding protocol data.phantoms data.shape data.oversampling data.noise data.views
    data.detector data.rates data.coils data.centre_radius data.validation data.test data.groups
    data.seed network.channels network.blocks network.sigma network.weights network.init fit.form
    fit.solver fit.factors fit.symmetric fit.probes fit.steps fit.batch_size fit.lr
    inference.passes inference.tiles inference.overlap least_squares.iterations tv.weight
    tv.iterations pnp.weight pnp.iterations dpir.weight dpir.iterations dpir.sigma_start
    dpir.sigma_end dpir.weights inr.steps inr.lr inr.final_lr inr.hidden inr.features
    inr.resolution inr.levels inr.base_resolution inr.table_size inr.rays""".split()  # noqa: SIM905
)
_EVERY_METHOD = {"modality", "method", "protocol", "metrics", "data", "operator"}
#: The settings that may name a user's function.
CODE = ("method", "network.factory", "operator.factory", "metrics")


class _Core(schema.Section):
    """All settings but the methods' own groups."""

    modality: str = "cbct"
    """`cbct`, `mri` or `radial`; choose it through the preset. Your own operator makes it
    `custom`."""
    method: Name = "unrolled"
    """`unrolled`, `postprocess`, `fdk`, `rss`, `least_squares`, `tv`, `pnp`, `dpir`, `inr`, or
    [your own](own_parts.md#a-method)."""
    patch: Patch = "8x32x32"
    """Three sides for a 3D network, two for a 2D one, or `full` for no partitioning."""
    slab_depth: Count = 8
    """The number of slices that `patch=full` takes in Cartesian MRI."""
    unroll_depth: Count = 3
    """The number of iterations, K."""
    approximation: bool = False
    """Use a fitted H in place of AᵀA."""
    start: Literal["least_squares", "fdk", "adjoint", "tv"] = "least_squares"
    """The first estimate; `adjoint` is Aᵀy / L. Methods that train no network take least squares in
    place of `tv`."""
    filtered: bool = True
    """Weight the data step: by the ramp filter in CT, and by the density weights in non-Cartesian
    MRI."""
    ramp_cap: Positive | None = None
    """CT's ramp is flat above this × views / (π × columns) cycles per pixel."""
    step_size: Positive = 1.9
    """The data step, in units of 1/L. It must be under 2."""
    data_step: Literal["gradient", "cg"] = "gradient"
    """`cg` follows each network step with a few iterations of conjugate gradients, so that the last
    operation is a data step."""
    outer_skip: bool = True
    """Add the network's output to its input."""
    non_negative: bool = False
    """Clamp the network's result at zero. CT only."""
    flips: bool = False
    """Show the network its input flipped and rotated."""
    steps: Count = 400
    """The number of updates of the weights."""
    voxels: Count | None = None
    """The voxels that training sees in all. It replaces `steps`, so that patches compare at equal
    data."""
    batch_size: Count = 2
    """Patches per forward and backward pass."""
    accumulation: Count = 1
    """Passes per step."""
    loss: Literal["mse", "charbonnier", "log_mse"] = "mse"
    """`charbonnier` is √(error² + knee²), on the scaled image. `log_mse` is the log of each patch's
    MSE, so that easy and hard patches count alike."""
    loss_knee: Positive = 0.01
    """The knee of Charbonnier's loss."""
    optimiser: Literal["adam", "muon"] = "adam"
    """`muon` updates the hidden layers with Muon, at ten times Adam's rate."""
    lr: Positive = 3e-3
    """Adam's learning rate."""
    final_lr: NonNegative = 1e-6
    """Where the cosine decay of the rate ends."""
    beta2: Decay = 0.95
    """Adam's β₂."""
    clip_norm: Positive | None = 1.0
    """The gradient's largest norm, or `null`."""
    average: Decay = 0.0
    """The decay of a running average of the weights, which is then what is scored and saved."""
    seed: Whole = 0
    """Seeds the first weights and the patches. The data have `data.seed`."""
    device: Literal["auto", "cpu", "cuda"] = "auto"
    """`auto` takes the GPU if there is one, and stops if torch cannot use it."""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """That of the network alone. `auto` is bf16 where the hardware has it."""
    checkpointing: Literal["none", "iteration", "block", "tiles"] = "none"
    """What the backward pass recomputes: each call of the network (`iteration`), each residual
    block as well (`block`), or [each tile](method.md#tiled-checkpoints)."""
    tile: Patch = "8x128x128"
    """What the network sees at once with `checkpointing=tiles`. Two sides keep the patch's
    depth."""
    padding: Literal[8, 16] = 8
    """The network's input is padded to a multiple of this. 16 is deepinv's rule, which spares
    patches whose sides are all 32, 40, 48 and so on."""
    protocol: Literal["volume", "paper_ct", "paper_ct_fixed_peak", "calgary", "fastmri"] = "volume"
    """[How PSNR and SSIM are computed](data.md#scores)."""
    metrics: tuple[Name, ...] = ()
    """Your own scores, each as `file.py:name`."""
    validate_every: Whole = 0
    """Steps between validations; 0 validates at the end only. It does not change a trial's id."""
    save_interval: NonNegative = 20
    """Seconds between checkpoints. It does not change a trial's id."""
    data: schema.Data = schema.Data()
    operator: schema.Operator = schema.Operator()
    network: schema.Network = schema.Network()
    fit: schema.Fit = schema.Fit()
    inference: schema.Inference = schema.Inference()
    refit: schema.Refit = schema.Refit()
    least_squares: schema.LeastSquares = schema.LeastSquares()
    tv_start: schema.TvStart = schema.TvStart()

    @model_validator(mode="after")
    def _fits_together(self) -> _Core:
        modality, methods = self.modality_part, built_in("methods")
        direct = " or ".join(name for name in methods if methods[name].needs in modality.offers)
        for name, need, fix in (
            (f"method={self.method}", self.method_part.needs, f"use method={direct or 'tv'}"),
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
            if self.network.weights not in (None, SHIPPED):
                raise ValueError("network.weights needs network.init=deepinv")
        if self.uses("network") and self.network.factory and self.checkpointing == "block":
            raise ValueError("checkpointing=block needs the built-in network: use iteration")
        for name in ("views", "rates", "spokes"):
            values = getattr(self.data, name)
            if len(set(values)) < len(values):
                raise ValueError(f"data.{name} holds a value twice: {list(values)}")
        return self

    @property
    def modality_part(self) -> Modality:
        return built_in("modalities")[self.modality]

    @property
    def method_part(self) -> Method:
        return built_in("methods")["user" if isinstance(self.method, Reference) else self.method]

    @property
    def network_part(self) -> Network:
        return built_in("models.networks")["user" if self.network.factory else "drunet"]

    @property
    def options(self) -> Any:
        """The method's own group of settings."""
        return getattr(self, self.method)

    @property
    def trains(self) -> bool:
        return self.method_part.trains

    @property
    def ramp(self) -> float | None:
        """The cap on the data step's ramp filter, which may be infinite. None without a filter."""
        cap = self.ramp_cap if "ramp_cap" in self.modality_part.settings else None
        return (cap or float("inf")) if self.filtered and self.uses("filtered") else None

    @property
    def start_ramp(self) -> float | None:
        """That of the start. Under a capped ramp, TV converges in a few dozen iterations."""
        if self.modality_part.always_weighted:
            return self.ramp
        filters = self.method_part.start(self) == "tv" and "ramp" in self.modality_part.offers
        return 1.0 if filters else None

    @property
    def approximates(self) -> bool:
        return self.approximation and self.uses("approximation")

    @property
    def refits(self) -> bool:
        return self.refit.iterations > 0 and self.uses("refit")

    @property
    def dims(self) -> int | None:
        return self.method_part.dims(self)

    def box_shape(self, volume_shape: tuple[int, int, int]) -> tuple[int, int, int]:
        """The patch as a box (z, y, x). Where slices are independent, `full` is a slab."""
        nz, ny, nx = volume_shape
        if self.patch == "full":
            return min(self.slab_depth, nz) if self.modality_part.slice_wise else nz, ny, nx
        z, y, x = [1, *map(int, self.patch.split("x"))][-3:]
        return z, y, x

    def seen(self, box: Sequence[int]) -> tuple[int, ...]:
        """How much of a box (z, y, x) the network sees at once: all of it, or one tile."""
        if self.checkpointing != "tiles" or self.tile == "full":
            return tuple(box)
        return tuple(map(min, box, [box[0], *map(int, self.tile.split("x"))][-3:]))

    def uses(self, key: str) -> bool:
        """Whether the setting, or group of settings, can change this run's result."""
        group, method = key.partition(".")[0], self.method_part
        if group in ("least_squares", "tv_start"):
            return method.start(self) == group.removesuffix("_start")
        if key == "data_step":
            return method.takes_data_steps
        name = ".".join(key.split(".")[:2])
        idle = (
            key == "data.path"  # The data's fingerprint stands for it.
            or (key == "data.phantoms" and self.data.path is not None)
            or (key == "data.generated" and not self.uses("network"))
            or (key == "data.cropped" and not (self.data.generated and self.uses("network")))
            or (name in _owned("modalities") and name not in self.modality_part.settings)
            or (name in _owned("models.networks") and name not in self.network_part.settings)
            or (key == "slab_depth" and self.patch != "full")
            or (key == "data.geometry" and self.modality != "cbct")
            or (key == "data.detector" and self.data.geometry is not None)
            or (key == "data.simulation" and self.modality != "mri")
            or (key == "network.remove_phase" and not self.modality_part.two_sided)
            or (key == "tile" and self.checkpointing != "tiles")
            or (key == "refit.strength" and not self.refit.iterations)
            or (key == "loss_knee" and self.loss != "charbonnier")
            or (key == "ramp_cap" and not self.filtered)
            or (key == "network.sharpen" and not self.outer_skip)
            or (group == "fit" and not self.approximation)
            or (key in ("fit.steps", "fit.batch_size", "fit.lr") and self.fit.solver != "adam")
            or (key == "fit.probes" and self.fit.solver == "adam")
        )
        weighted = key == "filtered" and self.modality_part.always_weighted and method.start(self)
        return not idle and (group in _EVERY_METHOD or bool(weighted) or method.uses(self, key))

    def flat(self) -> dict[str, Any]:
        """All settings by their dotted names."""
        factories = {
            f"{key}.factory": getattr(self, key).factory for key in ("network", "operator")
        }
        code = {"method": self.method, "metrics": list(self.metrics)} | factories
        return flatten(self.model_dump(mode="json")) | code

    def shown(self) -> dict[str, Any]:
        """The settings that can change the result. A file of weights counts by its content."""
        used = {key: value for key, value in self.flat().items() if self.uses(key)}
        for key, value in used.items():
            if key == "start":
                used[key] = self.method_part.start(self)
            elif key.split(".")[1:] == ["weights"] and value == SHIPPED:
                used[key] = f"{SHIPPED}:{_weights_digest(key, shipped_path(self.modality))}"
            elif (
                key == "data.geometry"
                and value
                or key.split(".")[1:] == ["weights"]
                and value not in (None, "deepinv")
            ):
                used[key] = f"sha256:{_weights_digest(key, Path(value))}"
        return used

    def identity(self) -> dict[str, Any]:
        """What a trial's id is made from: `shown`, and the digests of the user's code."""
        identity: dict[str, Any] = {}
        for key, value in self.shown().items():
            if isinstance(value, Reference):
                identity |= {key: str(value), f"code.{key}": value.digest}
            elif key == "metrics" and value:
                identity[key] = [str(name) for name in value]
                identity["code.metrics"] = [name.digest for name in value]
            elif key in _ALWAYS_IN_IDENTITY or key not in DEFAULTS or value != DEFAULTS[key]:
                identity[key] = value
        return identity

    def replace(self, **changes: Any) -> Settings:
        from unrollkit.settings.resolve import from_flat  # It imports this module.

        return from_flat(self.flat() | flatten(changes))


if TYPE_CHECKING:
    Settings = _Core
else:
    _groups = {
        name: (part.options, part.options())
        for name, part in built_in("methods").items()
        if part.options
    }
    Settings = create_model("Settings", __base__=_Core, __module__=__name__, **_groups)


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


@lru_cache
def _owned(kind: str) -> set[str]:
    return {key for part in built_in(kind).values() for key in part.settings}


def _weights_digest(key: str, path: Path) -> str:
    if not path.is_file():
        raise UnrollkitError(f"{key}: there is no file {path}.")
    return _digest_of_version(path, path.stat().st_ctime_ns)


@lru_cache
def _digest_of_version(path: Path, _changed: int) -> str:
    return file_digest(path)[:16]


DEFAULTS = Settings().flat()
