"""How a setting is declared: the type of its value, and what it affects."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator
from pydantic.fields import FieldInfo

from unrollkit.settings.code import UserFunction

#: What a setting affects. All but "nothing" enter the id of a trial that uses the setting.
Affects = Literal[
    "nothing",
    "result",  # Any method's scores, and nothing that is cached or stored in a model.
    "scans",  # The measurements, and so every cache entry.
    "training",  # Only which weights are found.
    # A model file stores the rest.
    "method",  # How any method reconstructs.
    "start",  # The cached first estimate.
    "fit",  # The cached approximation H.
    "network",  # What the weights mean, so that training from them cannot change it.
    "model",  # How a trained network is applied.
]


@dataclass(frozen=True)
class Effect:
    affects: Affects
    #: Given the run's `Settings`, whether the setting has that effect.
    when: Callable[[Any], object] = lambda run: True
    #: Whether most users need the setting, so that the docs and `--help` show it first.
    common: bool = False
    #: Whether the recipe fixes it, so that it is no setting.
    constant: bool = False


def setting(default: Any, affects: Affects, **more: Any) -> Any:
    """A field that declares its `Effect`."""
    field: Any = Field(default)
    field.metadata.append(Effect(affects, **more))
    return field


def constant(value: Any, affects: Affects = "result", **more: Any) -> Any:
    """A number that no user must choose, and so none can.

    It is a field because a modality, the paper's preset or a stored file may have another value.
    """
    return setting(value, affects, constant=True, **more)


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
Shape = Annotated[tuple[Side, Side, Side], BeforeValidator(_shape)]
Detector = Annotated[tuple[Side, Side], BeforeValidator(_shape)]
Names = Annotated[tuple[str, ...], BeforeValidator(_several)]
Objects = Annotated[int, Field(ge=0, le=10_000), BeforeValidator(_number)]
Fraction = Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)]
Share = Annotated[int | float | tuple[str, ...], BeforeValidator(_share)]
Weight = Positive | Literal["auto"]
Rate = Annotated[float, Field(ge=1)]
Spokes = Annotated[int, Field(gt=0, le=10**6), BeforeValidator(_number)]
_T = TypeVar("_T")
Several = Annotated[tuple[_T, ...], Field(min_length=1), BeforeValidator(_several)]
Decay = Annotated[float, Field(ge=0, lt=1)]
#: Text that may be a `UserFunction`, which pydantic's own check would turn into a plain string.
Name = Annotated[str, PlainValidator(lambda value: value)]


def name_or(*choices: str) -> PlainValidator:
    """One of `choices`, or a user's function."""

    def check(value: Any) -> Any:
        if value not in choices and not isinstance(value, UserFunction):
            raise ValueError(f"give {', '.join(choices)}, or your own as file.py:name")
        return value

    return PlainValidator(check)


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def fields_of(section: type[Section], prefix: str = "") -> dict[str, FieldInfo]:
    """The fields of a section and of the sections in it, by their dotted names."""
    found: dict[str, FieldInfo] = {}
    for name, field in section.model_fields.items():
        nested = isinstance(field.default, Section)
        found |= fields_of(type(field.default), f"{name}.") if nested else {prefix + name: field}
    return found


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat
