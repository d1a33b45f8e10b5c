"""What a trial is called, and the result that it leaves in `result.json`."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from unrollkit.errors import UnrollkitError
from unrollkit.files import check_version, code_version, read_json, write_json

if TYPE_CHECKING:
    from unrollkit.data.catalog import Catalog
    from unrollkit.settings.run import Settings

#: Version 1 has no `scores`.
FORMAT_VERSION = 2
RESULT_FILE = "result.json"
MODEL_FILE = "model.safetensors"
SLICES_FILE = "slices.npz"
#: The fields of a record that hold a number, besides its `metrics`.
FIGURES = (
    "psnr", "ssim", "val_psnr", "peak_memory_bytes", "forecast_memory_bytes", "seconds_per_step",
)  # fmt: skip

Status = Literal["done", "failed", "out_of_memory", "pruned", "skipped"]
Curve = list[dict[str, float]]


@dataclass(frozen=True)
class Progress:
    """How far a running trial is: steps while it trains, scans while it is evaluated."""

    phase: Literal["train", "evaluate"]
    step: int
    total: int
    curve: Curve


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
    #: `parameters`, `tuned_weight_*`, `fit_error_probes`, `fit_error_volume`, `voxels_seen`,
    #: `second_pass_gain`, `train_seconds`, `evaluate_seconds` and `reconstruct_seconds`, as far as
    #: they apply.
    metrics: dict[str, float] = field(default_factory=dict)
    curve: Curve = field(default_factory=list)
    #: `volume`, `sampling`, `psnr` and `ssim` of each test scan.
    scores: list[dict[str, Any]] = field(default_factory=list)
    #: How PSNR and SSIM were taken, as a sentence.
    protocol: str = ""
    #: `device`, `threads`, `precision` (as resolved) and `platform`.
    hardware: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    #: Warnings that belong beside the figures.
    notes: list[str] = field(default_factory=list)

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
        )

    @property
    def from_other_code(self) -> bool:
        return self.versions.get("code") != code_version()

    def save(self, folder: Path) -> None:
        write_json(folder / RESULT_FILE, {"format_version": FORMAT_VERSION, **asdict(self)})

    @classmethod
    def load(cls, folder: Path) -> Record | None:
        """The record in a trial's folder, or None if the trial has not ended."""
        path = folder / RESULT_FILE
        if not path.is_file():
            return None
        try:
            stored = dict(read_json(path))
            check_version(path, stored.pop("format_version"), FORMAT_VERSION)
            return cls(**stored)
        except UnrollkitError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise UnrollkitError(
                f"{path} is damaged ({error}). Remove it to have the trial scored again."
            ) from error
