"""Value types and groups of settings. `Settings` puts them together.

A default is what a stored model or trial means by leaving a setting out, so it never changes. A
better recipe goes into a preset. The docstrings of the settings are docs/settings.md.
"""

import re
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, JsonValue, PlainValidator


def _sides(text: str) -> list[int] | None:
    words = re.split(r"\s*[x×*]\s*", text.strip().lower())
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else None


def _patch(value: Any) -> str:
    text = "x".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    if text.strip().lower() == "full":
        return "full"
    sides = _sides(text)
    if not sides or len(sides) not in (2, 3) or min(sides) < 1:
        raise ValueError("write 8x32x32 for a 3D network, 64x64 for a 2D one, or full")
    return "x".join(map(str, sides))


def _shape(value: Any) -> Any:
    return (_sides(value) or value) if isinstance(value, str) else value


def _several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return value


def _share(value: Any) -> Any:
    if isinstance(value, str):
        return [value]
    if isinstance(value, list | tuple):
        if value:
            return [str(name) for name in value]
    elif isinstance(_number(value), int | float) and (0 < value < 1 or value >= 1 > value % 1 == 0):
        return value if value < 1 else int(value)
    raise ValueError("give a count, a fraction between 0 and 1, or a list of volume names")


Count = Annotated[int, Field(gt=0), BeforeValidator(_number)]
Whole = Annotated[int, Field(ge=0, lt=2**63), BeforeValidator(_number)]
Side = Annotated[int, Field(gt=0, le=4096), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]
Patch = Annotated[str, BeforeValidator(_patch)]
Share = Annotated[int | float | tuple[str, ...], BeforeValidator(_share)]
Weight = Positive | Literal["auto"]
Rate = Annotated[float, Field(ge=1)]
Spokes = Annotated[int, Field(gt=0, le=10**6), BeforeValidator(_number)]
Decay = Annotated[float, Field(ge=0, lt=1)]
#: Text that may be a `Reference`, which pydantic's own check would turn into a plain string.
Name = Annotated[str, PlainValidator(lambda value: value)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Data(Section):
    """The volumes, their simulated scans and the split"""

    path: str | None = None
    """The same as `--data`."""
    phantoms: Annotated[int, Field(ge=3, le=10_000)] = 11
    """How many phantoms to use when there is no `data.path`."""
    shape: Annotated[tuple[Side, Side, Side], BeforeValidator(_shape)] = (64, 64, 64)
    """The size of phantoms, and what volumes are resampled into."""
    oversampling: Annotated[int, Field(ge=1, le=4)] = 2
    """How much finer the grid is on which scans are simulated."""
    noise: NonNegative = 0.01
    """The norm of the simulated noise, relative to the measurements' (in Cartesian MRI, to the full
    k-space's)."""
    views: Annotated[tuple[Side, ...], Field(min_length=1), BeforeValidator(_several)] = (20, 30)
    """CT view counts. One model trains on all of them."""
    detector: Annotated[tuple[Side, Side], BeforeValidator(_shape)] = (80, 96)
    """Rows and columns of the simulated CT detector."""
    geometry: str | None = None
    """A [scan description](ct_scans.md), whose orbit, detector and voxel size the simulated CT
    scans take."""
    simulation: Literal["simple", "scanner"] = "simple"
    """In Cartesian MRI, `scanner` draws the phase, coils, mask, partial Fourier and noise anew for
    each volume."""
    rates: Annotated[tuple[Rate, ...], Field(min_length=1), BeforeValidator(_several)] = (5.0, 10.0)
    """Acceleration rates of Cartesian MRI. One model trains on all of them."""
    spokes: Annotated[tuple[Spokes, ...], Field(min_length=1), BeforeValidator(_several)] = (
        150,
        300,
    )
    """Spoke counts of radial MRI. One model trains on all of them."""
    coils: Annotated[int, Field(ge=1, le=128)] = 6
    """The number of simulated coils."""
    centre_radius: Count = 6
    """The radius of the centre of k-space from which coil maps are estimated. Cartesian masks
    sample it in full."""
    validation: Share = 0.1
    """A fraction of the volumes, a count, or a list of names."""
    test: Share = 0.19
    """The same, for the test volumes."""
    groups: Annotated[tuple[str, ...], BeforeValidator(_several)] = ()
    """Name patterns. The matches of each stay on one side of the split."""
    seed: Whole = 0
    """Seeds the phantoms, the noise, the masks and the split."""
    generated: Annotated[int, Field(ge=0, le=10_000), BeforeValidator(_number)] = 0
    """How many [generated objects](data.md#generated-objects) join the training set."""
    cropped: Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)] = 0.0
    """The share of those that are cut off at both ends, as scans of a body's part are."""


class Network(Section):
    """The network"""

    channels: tuple[Side, Side, Side, Side] = (16, 32, 48, 64)
    """The channels at DRUNet's four scales."""
    blocks: Annotated[int, Field(ge=1, le=64)] = 1
    """Residual blocks per scale, on the way down and again on the way up."""
    sigma: NonNegative = 0.03
    """The value of DRUNet's noise channel."""
    weights: str | None = None
    """What training starts from: [`shipped`](weights.md#training-from-them); or, with
    `network.init=deepinv`, a `.pth` or `.safetensors` file, or `deepinv` to download its 2D
    weights."""
    init: Literal["residual", "deepinv"] = "residual"
    """`residual` has layers of unit gain and an output that starts at zero and is scaled by 0.1; it
    needs `outer_skip`."""
    sharpen: Positive = 1.0
    """The gain on the detail of the network's input. It needs `outer_skip`."""
    noise_input: bool = False
    """Tell the network the noise level, as estimated from the scan."""
    remove_phase: bool = False
    """In MRI, remove a smooth phase before the network, and put it back after."""
    factory: Name | None = None
    """[Your own network](own_parts.md#a-network)."""
    options: dict[str, JsonValue] = {}
    """Your network's keyword arguments, each given as `network.options.NAME`."""


class Operator(Section):
    """The operator"""

    backend: Literal["auto", "numba", "astra", "triton"] = "auto"
    """CT's [projector](cone_beam.md#back-ends)."""
    factory: Name | None = None
    """[Your own operator](own_parts.md#an-operator)."""
    options: dict[str, JsonValue] = {}
    """Your operator's keyword arguments, each given as `operator.options.NAME`."""


class Fit(Section):
    """The approximation H"""

    form: Literal["increment", "paper"] = "increment"
    """[How H enters the gradient](method.md#training-on-boxes)."""
    solver: Literal["alternating", "adam"] = "alternating"
    """[How H is fitted](approximation.md#fitting)."""
    factors: Count = 1
    """The number of diagonal-circulant factors."""
    symmetric: bool = False
    """Use ½(H + Hᵀ)."""
    probes: Count | None = None
    """Random probes for `alternating`; `null` chooses by operator."""
    steps: Count = 3000
    """Steps of the `adam` solver."""
    batch_size: Count = 4
    """Fresh probes per step of `adam`."""
    lr: Positive | None = None
    """The rate of `adam`; `null` is the paper's."""


class Inference(Section):
    """Reconstruction"""

    passes: Literal[1, 2, "auto"] = 2
    """1 stops after the first pass; [`auto`](method.md#reconstruction) lets validation decide."""
    tiles: Literal["slab", "patch"] = "slab"
    """The first pass's tiles: whole slices at the patch's depth (`slab`), or `patch` to save
    memory."""
    overlap: Annotated[float, Field(ge=0, le=0.9)] = 0.25
    """The share of each side by which tiles overlap."""


class LeastSquares(Section):
    """Least squares"""

    iterations: Count = 30
    """Of the method, and of `start=least_squares`."""


class TvStart(Section):
    """The TV start"""

    strength: Positive = 0.5
    """TV's weight, relative to the scan's noise."""
    iterations: Count = 25
    """Iterations at that weight. With `subsets`, passes over the data."""
    solver: Literal["fista", "subsets"] = "fista"
    """`subsets` takes ordered subsets of CT's views."""


class Refit(Section):
    """The [refit](method.md#the-refit) that ends a reconstruction"""

    iterations: Whole = 0
    """0 leaves it out."""
    strength: Positive = 0.35
    """TV's weight, relative to the residual."""
