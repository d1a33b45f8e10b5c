"""The result that a trial leaves in `result.json`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from unrollkit.errors import UnrollkitError
from unrollkit.files import code_version, read_json, shareable, write_json
from unrollkit.settings.code import UserFunction
from unrollkit.stored.trials import read_result
from unrollkit.stored.versions import VERSIONS

if TYPE_CHECKING:
    from unrollkit.data.catalog import Catalog
    from unrollkit.settings.run import Settings

RESULT_FILE = "result.json"
_PATHS_FILE = "paths.json"
MODEL_FILE = "model.safetensors"
SLICES_FILE = "slices.npz"
#: The versions of the code that have trained a checkpoint, to be read without torch.
CODE_FILE = "checkpoint.code.json"
#: The fields of a record that hold a number, besides its `metrics`.
FIGURES = (
    "psnr", "ssim", "val_psnr", "peak_memory_bytes", "forecast_memory_bytes", "seconds_per_step",
)  # fmt: skip
INVERSE_CRIME = (
    "The measurements are simulated with the very operator that reconstructs them (an inverse "
    "crime), so the scores are optimistic."
)

Status = Literal["done", "failed", "out_of_memory", "pruned", "skipped"]
Curve = list[dict[str, float]]


@dataclass(frozen=True)
class Progress:
    """How far a running trial is: steps while it trains, scans while it is evaluated."""

    phase: Literal["train", "evaluate"]
    step: int
    total: int
    curve: Curve
    #: The Unix time of each point of the whole curve.
    times: Sequence[float] = ()


@dataclass
class External:
    """A finished trial's scores on volumes from outside its data. The fields are as in `Record`."""

    #: The name of the volumes' folder.
    name: str
    metrics: dict[str, float] = field(default_factory=dict)
    scores: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: Why there are no scores, if there are none.
    error: str = ""
    code: str = field(default_factory=code_version)


@dataclass
class Record:
    """The outcome of one trial. A figure that was not measured is None."""

    trial_id: str
    status: Status
    #: `Settings.identity()`: dotted keys, and only those that apply to the method.
    settings: dict[str, Any]
    dims: int | None
    data_fingerprint: str
    split: dict[str, list[str]]
    reason: str = ""
    psnr: float | None = None
    ssim: float | None = None
    val_psnr: float | None = None
    peak_memory_bytes: int | None = None
    memory_kind: Literal["cuda", "cpu_tensors"] | None = None
    forecast_memory_bytes: int | None = None
    seconds_per_step: float | None = None
    #: `psnr_30_views` and `ssim_30_views` (CT), `psnr_R5` and `ssim_R5` (MRI), `first_pass_psnr`,
    #: `parameters`, `tuned_*`, `fit_error_probes`, `fit_error_volume`, `voxels_seen`,
    #: `passes`, `second_pass_gain`, `start_psnr`, `start_ssim`, `start_val_psnr`, `train_seconds`,
    #: `evaluate_seconds`, `reconstruct_seconds` and the user's metrics, as far as they apply.
    metrics: dict[str, float] = field(default_factory=dict)
    curve: Curve = field(default_factory=list)
    #: `volume`, `sampling`, `psnr` and `ssim` of each test scan, with its start's scores and the
    #: user's metrics.
    scores: list[dict[str, Any]] = field(default_factory=list)
    #: How PSNR and SSIM were taken, as a sentence.
    protocol: str = ""
    #: `device`, `threads`, `precision` (as resolved) and `platform`.
    hardware: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    #: Warnings that belong beside the figures.
    notes: list[str] = field(default_factory=list)
    #: The Unix time of each point of `curve`.
    times: list[float] = field(default_factory=list)
    #: Whether the test scans were measured, and whether the reconstruction's own operator
    #: simulated them.
    measured: bool = False
    inverse_crime: bool = False
    #: By `Catalog.external_key`. Studies that share the trial may have different external sets.
    external: dict[str, External] = field(default_factory=dict)
    #: Every setting, with the full paths of files, and the names of those that had no effect.
    all_settings: dict[str, Any] = field(default_factory=dict)
    unused: list[str] = field(default_factory=list)
    #: `Catalog.seen`: what no later evaluation may score.
    seen: dict[str, str] = field(default_factory=dict)

    @classmethod
    def unfinished(
        cls, trial_id: str, settings: Settings, catalog: Catalog, status: Status, reason: str = ""
    ) -> Record:
        """A record with no figures yet."""
        return cls(
            trial_id=trial_id,
            status=status,
            settings=settings.identity(),
            dims=settings.dims,
            data_fingerprint=catalog.fingerprint,
            split=catalog.split,
            reason=reason,
            measured=all(item.measured for item in catalog.side("test")),
            inverse_crime=catalog.inverse_crime(settings),
            all_settings={key: _located(value) for key, value in settings.flat().items()},
            unused=[k for k in settings.flat() if k != "data.path" and not settings.uses(k)],
            seen=catalog.seen,
        )

    @property
    def metric_names(self) -> list[str]:
        """The columns of the user's metrics."""
        return [metric_name(name) for name in self.settings.get("metrics", ())]

    def has_external(self, key: str | None) -> bool:
        """Whether nothing is left to score on the external set `key`."""
        return key is None or (key in self.external and not self.external[key].error)

    def external_figures(self, key: str | None) -> dict[str, float]:
        found = self.external[key].metrics if key in self.external else {}
        return {f"external_{name}": value for name, value in found.items()}

    @property
    def from_other_code(self) -> bool:
        return self.versions.get("code") != code_version()

    def save(self, folder: Path) -> None:
        """Full paths go into a file of their own, since the result is what people share."""
        shared = {key: _unplaced(value) for key, value in self.all_settings.items()}
        if paths := {
            key: value for key, value in self.all_settings.items() if value != shared[key]
        }:
            write_json(folder / _PATHS_FILE, paths)
        content = asdict(self) | {"all_settings": shared}
        content |= {name: shareable(content[name]) for name in ("reason", "notes", "external")}
        write_json(folder / RESULT_FILE, {"format_version": VERSIONS["result"], **content})

    @classmethod
    def load(cls, folder: Path) -> Record | None:
        """The record in a trial's folder, or None if the trial has not ended."""
        path = folder / RESULT_FILE
        if not path.is_file():
            return None
        try:
            stored = read_result(path)
            if (folder / _PATHS_FILE).is_file():
                stored["all_settings"] |= read_json(folder / _PATHS_FILE)
            external = {key: External(**one) for key, one in stored.pop("external", {}).items()}
            return cls(**stored, external=external)
        except UnrollkitError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise UnrollkitError(
                f"{path} is damaged ({error}). Remove it to have the trial scored again."
            ) from error


def metric_name(function: str) -> str:
    """The column of the metric `file.py:name`."""
    return function.rpartition(":")[2].rpartition(".")[2]


def _unplaced(value: Any) -> Any:
    if isinstance(value, list):
        return [_unplaced(one) for one in value]
    return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value


def _located(value: Any) -> Any:
    if isinstance(value, list):
        return [_located(one) for one in value]
    return value.location if isinstance(value, UserFunction) else value
