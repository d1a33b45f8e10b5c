"""The YAML file in which a user states what a volume's or a k-space file's header does not."""

import itertools
import re
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from unrollkit.errors import UnrollkitError, unknown
from unrollkit.io.checks import MAX_SIDE, stem
from unrollkit.io.text import load_yaml

Axis = Literal[
    "coil", "slice", "frame", "kx", "ky", "kz", "x", "y", "z", "real_imag", "coil_pairs", "sample"
]
Place = Literal["centre", "corner"]
#: True refuses what may be a fault or an object. "proven" keeps that, and "all" fills it.
Repairs = bool | Literal["proven", "all"]
Length = Annotated[float, Field(gt=0)]
Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]
Model = TypeVar("Model", bound=BaseModel)
STRICT = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

_EXTENSIONS = (".yaml", ".yml", ".YAML", ".YML")
_SPELLINGS = {"center": "centre"} | {f"{w}s": w for w in ("coil", "slice", "frame", "sample")}
_KEYS = {
    "a volume": ("air", "padding", "subject", "ground_truth"),
    "k-space": ("axes", "variable", "dc", "origin", "repairs", "subject"),
    "non-Cartesian k-space": ("axes", "variable", "matrix", "repairs"),
}


class Layout(BaseModel):
    """The keys of a layout file."""

    model_config = STRICT

    format_version: Literal[1, "1"] = Field(default=1, description="1, the only version so far")
    voxel_size: tuple[Length, Length, Length] | None = Field(
        default=None, description="three positive numbers of mm, as [2.5, 0.8, 0.8]"
    )
    air: float | None = Field(default=None, description="the value of air, as 0 or -1000")
    padding: float | None = Field(default=None, description="the value outside the field of view")
    axes: tuple[Axis | Annotated[int, Field(ge=0)], ...] | None = Field(
        default=None,
        description="a list such as [slice, coil, kx, ky], of coil, slice, frame, kx, ky, kz, "
        "x, y, z, real_imag, coil_pairs, sample, or the index to keep",
    )
    variable: str | None = Field(default=None, description="the name of the array in the file")
    matrix: tuple[Side, Side] | tuple[Side, Side, Side] | None = Field(
        default=None, description="the image's two or three sides, up to 4096, as [192, 192]"
    )
    dc: Place = "centre"
    origin: Place | tuple[Literal["kx", "ky", "kz"], ...] | None = Field(
        default=None, description="centre, corner, or the axes that have it in the corner, as [ky]"
    )
    repairs: Repairs = Field(default=True, description="true, false, proven or all")
    subject: Literal[False] | str | None = Field(
        default=None, description='a name, in quotes if it is a number, or false for "not known"'
    )
    ground_truth: bool = False

    @field_validator(
        "voxel_size", "air", "padding", "axes", "matrix", "dc", "origin", mode="before"
    )
    @classmethod
    def _as_typed(cls, value: Any) -> Any:
        if isinstance(value, str) and re.search(r",\s", value):
            value = re.split(r",\s", value)
        return [*map(plain_word, value)] if isinstance(value, list) else plain_word(value)


def plain_word(value: Any) -> Any:
    """A word or a number, however it was typed. YAML reads `yes` as True, which is not 1."""
    if isinstance(value, bool):
        raise ValueError("not a number")
    if not isinstance(value, str):
        return value
    word = value.strip().lower().replace("−", "-")
    return _SPELLINGS.get(word, word)


def how_to_state(path: Path, *lines: str) -> str:
    """The sentence that ends a message about a file whose layout is in doubt."""
    settings = " and ".join(f"`{line}`" for line in lines)
    return (
        f"State it: write {settings} in {stem(path)}.layout.yaml beside it, "
        "or in layout.yaml for all of its folder."
    )


def stated_layout(path: Path, kind: str | None) -> tuple[Layout, tuple[Path, ...]]:
    """What is stated for the data at `path`, and the file that states it, if one does.

    NAME.layout.yaml comes first, then layout.yaml inside a folder of slices, then the one beside.
    `kind` is one of `_KEYS`, and limits the keys to those that apply.
    """
    keys = ("format_version", "voxel_size", *_KEYS[kind]) if kind else tuple(Layout.model_fields)
    starts = [f"{path.parent / name}." for name in (stem(path), path.name)]
    starts += [f"{folder}/" for folder in (path, path.parent)]
    for start, word, end in itertools.product(starts, ("layout", "Layout", "LAYOUT"), _EXTENSIONS):
        if (file := Path(start + word + end)).is_file():
            return validated(Layout, file, read_keys(file, keys)), (file,)
    return Layout(), ()


def read_keys(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """The lines of a YAML file that may hold only these keys."""
    if not isinstance(content := load_yaml(path), dict):
        raise UnrollkitError(f"{path} must hold lines of key: value. Keys: {', '.join(keys)}.")
    for key in content:
        if key not in keys:
            raise unknown(f"key in {path}:", str(key), keys)
    return content


def validated(model: type[Model], path: Path, content: dict[str, Any]) -> Model:
    """A field's description completes the message "KEY must be ...". A choice needs none."""
    try:
        return model(**content)
    except ValidationError as error:
        first = error.errors()[0]
        if not first["loc"]:
            raise UnrollkitError(f"{path}: {first['ctx']['error']}.") from error
        key = str(first["loc"][0])
        value, expected = content.get(key), model.model_fields[key].description
        expected = expected or first["msg"].removeprefix("Input should be ")
        found = "but it is missing" if value is None else f"not {str(value)[:60]!r}"
        raise UnrollkitError(f"{path}: {key} must be {expected}, {found}.") from error
