"""Value types and groups of settings. `Settings` puts them together.

A default is what a stored model or trial means by leaving a setting out, so it never changes. A
better recipe goes into a preset.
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
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Data(Section):
    path: str | None = None
    phantoms: Annotated[int, Field(ge=3, le=10_000)] = 11
    shape: Annotated[tuple[Side, Side, Side], BeforeValidator(_shape)] = (64, 64, 64)
    oversampling: Annotated[int, Field(ge=1, le=4)] = 2
    noise: NonNegative = 0.01
    views: Annotated[tuple[Side, ...], Field(min_length=1), BeforeValidator(_several)] = (20, 30)
    detector: Annotated[tuple[Side, Side], BeforeValidator(_shape)] = (80, 96)
    rates: Annotated[tuple[Rate, ...], Field(min_length=1), BeforeValidator(_several)] = (5.0, 10.0)
    spokes: Annotated[tuple[Spokes, ...], Field(min_length=1), BeforeValidator(_several)] = (
        150,
        300,
    )
    coils: Annotated[int, Field(ge=1, le=128)] = 6
    centre_radius: Count = 6
    validation: Share = 0.1
    test: Share = 0.19
    groups: Annotated[tuple[str, ...], BeforeValidator(_several)] = ()
    seed: Whole = 0
    generated: Annotated[int, Field(ge=0, le=10_000), BeforeValidator(_number)] = 0


class Network(Section):
    channels: tuple[Side, Side, Side, Side] = (16, 32, 48, 64)
    blocks: Annotated[int, Field(ge=1, le=64)] = 1
    sigma: NonNegative = 0.03
    weights: str | None = None
    init: Literal["residual", "deepinv"] = "residual"
    sharpen: Positive = 1.0
    factory: Name | None = None
    options: dict[str, JsonValue] = {}


class Operator(Section):
    backend: Literal["auto", "numba", "astra", "triton"] = "auto"
    factory: Name | None = None
    options: dict[str, JsonValue] = {}


class Fit(Section):
    form: Literal["increment", "paper"] = "increment"
    solver: Literal["alternating", "adam"] = "alternating"
    factors: Count = 1
    symmetric: bool = False
    probes: Count | None = None
    steps: Count = 3000
    batch_size: Count = 4
    lr: Positive | None = None


class Inference(Section):
    passes: Literal[1, 2, "auto"] = 2
    tiles: Literal["slab", "patch"] = "slab"
    overlap: Annotated[float, Field(ge=0, le=0.9)] = 0.25


class LeastSquares(Section):
    iterations: Count = 30


class TvStart(Section):
    strength: Positive = 0.5
    iterations: Count = 25


class Refit(Section):
    iterations: Whole = 0
    strength: Positive = 1.0
