"""The search-space file: its format, and where the shipped ones are."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from unrollkit.errors import UnrollkitError
from unrollkit.io.text import load_yaml, parse_yaml
from unrollkit.settings.declared import DEFAULTS
from unrollkit.settings.presets import DEFAULT_PRESET
from unrollkit.settings.resolve import unknown
from unrollkit.study.report.words import KINDS, value_text

MAX_TRIALS = 10_000
#: The studies that train nothing, and so have no search space.
PICTURE_STUDIES = ("scaling", "approximation")
Grid = dict[str, Any] | list[dict[str, Any]]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        for key in value:
            if key not in cls.model_fields:
                valid = ", ".join(cls.model_fields)
                raise ValueError(f"unknown key {key!r}. The valid keys are {valid}")
        return {key: item for key, item in value.items() if item is not None}


class Range(_Section):
    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> "Range":
        if self.low >= self.high:
            raise ValueError(f"low ({self.low}) must be below high ({self.high})")
        if self.log and self.low <= 0:
            raise ValueError(f"a logarithmic range needs low above 0, not {self.low}")
        return self


class SearchSection(_Section):
    trials: int = Field(ge=1, le=MAX_TRIALS)
    space: dict[str, Any] = Field(min_length=1)
    budget: str | None = None
    early_stopping: bool = False


class Plot(_Section):
    kind: str = "tradeoff"
    x: str | None = None
    #: The space's `names`, which are stored with its plot.
    names: dict[str, str] = {}

    @model_validator(mode="after")
    def _has_axis(self) -> "Plot":
        if self.kind not in KINDS:
            raise ValueError(f"unknown kind {self.kind!r}. The kinds are {', '.join(KINDS)}")
        if (self.kind == "axis") != (self.x is not None):
            raise ValueError("`x` names the setting that `kind: axis` plots: give both or neither")
        return self


class Variant(_Section):
    """The part of a search space that can differ from preset to preset."""

    set: dict[str, Any] = {}
    grid: Grid | None = None
    search: SearchSection | None = None
    references: list[str] | None = None


class Space(Variant):
    format_version: Literal[1] = 1
    name: str = Field(min_length=1, max_length=200)
    description: str = ""
    preset: str = DEFAULT_PRESET
    plot: Plot | None = None
    names: dict[str, str] = {}
    seeds: int = Field(default=1, ge=1, le=MAX_TRIALS)
    presets: dict[str, Variant] = {}

    def under(self, preset: str) -> "Space":
        """This space with the preset's own section applied."""
        variant = self.presets.get(preset, Variant())
        changes = {key: getattr(variant, key) for key in variant.model_fields_set}
        changes["set"] = {**dotted(self.set), **dotted(variant.set)}
        plot = self.plot or Plot(
            kind="search" if changes.get("search", self.search) else "tradeoff"
        )
        changes["plot"] = plot.model_copy(update={"names": read_names(plot.names | self.names)})
        return self.model_copy(update=changes)


def read_names(names: Mapping[str, str]) -> dict[str, str]:
    """Names by `KEY` or `KEY=VALUE`, with each value written as a stored study has it."""
    found = {}
    for target, name in names.items():
        key, equals, text = (part.strip() for part in target.partition("="))
        if (equals or "." in key) and key not in DEFAULTS and ".options." not in key:
            raise unknown("setting under `names`:", key, DEFAULTS)
        value = parse_yaml(text, f"names: {target}") if text else ""
        if isinstance(value, str) and ".py:" in value:
            value = Path(value).name
        elif type(value) is int and (isinstance(DEFAULTS.get(key), float) or key == "step_size"):
            value = float(value)
        found[key + equals + value_text(value)] = str(name)
    return found


Section = TypeVar("Section", bound=_Section)


def validated(section: type[Section], value: Any, source: str) -> Section:
    """`value` as a section, or one message about the first thing wrong with it."""
    try:
        return section.model_validate(value)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(str(part) for part in first["loc"] if "[" not in str(part))
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] not in ("value_error", "missing"):
            cause = f"{cause.split(' or instance of')[0]}, not {first['input']!r:.80}"
        raise UnrollkitError(": ".join(filter(None, (source, where, cause))) + ".") from error


def dotted(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys. A range of a search stays whole."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        name = f"{prefix}{key}"
        nested = isinstance(value, Mapping) and not {"low", "high"} & value.keys()
        for leaf, item in (dotted(value, f"{name}.") if nested else {name: value}).items():
            if leaf in flat:
                raise UnrollkitError(f"The setting {leaf} is given twice. Keep one.")
            flat[leaf] = item
    return flat


def shipped_spaces() -> dict[str, Path]:
    """The search spaces that come with unrollkit, in a wheel or in a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "search_spaces"
    if not folder.is_dir():
        folder = package.parent / "search_spaces"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_space(study: str) -> Path:
    shipped = shipped_spaces()
    path = shipped.get(study, Path(study).expanduser())
    if not path.is_file():
        raise UnrollkitError(
            f"{study!r} is neither a file nor a study that comes with unrollkit. "
            f"Give the path of a YAML file, or one of {', '.join(shipped)}."
        )
    return path.resolve()


def load_space(path: Path) -> Space:
    content = load_yaml(path)
    if not isinstance(content, dict):
        raise UnrollkitError(
            f"{path} is not a search space: it needs keys such as `name`, `set` and `grid`."
        )
    return validated(Space, {"name": path.stem, **content}, str(path))
