"""Study folders written by hand, with made-up figures, for the tests of the report."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.files import write_json
from unrollkit.settings.run import resolve
from unrollkit.training.record import SLICES_FILE, Record, trial_id

MIB = 2**20
SPLIT = {"train": ["a", "b"], "validation": ["c"], "test": ["d"]}


@dataclass
class StudyBuilder:
    out: Path
    preset: str = "demo-cbct"
    trials: list[dict[str, Any]] = field(default_factory=list)

    def add(
        self,
        overrides: dict[str, Any],
        psnr: float | None = None,
        mib: float | None = None,
        entry: dict[str, Any] | None = None,
        **fields: Any,
    ) -> Path:
        """Add a trial and return its folder. With no score and no status it is unfinished."""
        settings = resolve(self.preset, overrides)
        name = trial_id(settings, "data")
        folder = self.out / "trials" / name
        self.trials.append({"trial_id": name, "settings": settings.identity(), **(entry or {})})
        figures: dict[str, Any] = {}
        if psnr is not None:
            figures |= {"status": "done", "psnr": psnr, "val_psnr": psnr - 1, "ssim": psnr / 40}
            figures |= {"protocol": "Over the whole volume.", "hardware": {"device": "Test CPU"}}
        if mib is not None:
            figures |= {"peak_memory_bytes": int(mib * MIB), "memory_kind": "cpu_tensors"}
            figures |= {"forecast_memory_bytes": int(1.04 * mib * MIB)}
            figures |= {"seconds_per_step": mib / 1000}
        if figures := figures | fields:
            record = Record(
                trial_id=name,
                settings=settings.identity(),
                dims=settings.dims,
                data_fingerprint="data",
                split=SPLIT,
                **figures,
            )
            record.save(folder)
        return folder

    def write(self, kind: str = "tradeoff", axes: tuple[str, ...] = (), **fields: Any) -> Path:
        folder = self.out / "study"
        stored = {
            "format_version": 1,
            "name": "study",
            "description": "",
            "preset": self.preset,
            "command": ["unrollkit", "study", "my space.yaml"],
            "axes": list(axes),
            "plot": {"kind": kind, "x": axes[0] if kind == "axis" else None},
            "split": SPLIT,
            "trials": self.trials,
        }
        write_json(folder / "study.json", stored | fields)
        return folder


def write_slices(folder: Path, offset: float, scale: float = 1) -> None:
    """A ramp from 0 to `scale` as the ground truth, and that plus `offset` as the estimate."""
    ramp = np.tile(np.linspace(0, scale, 16), (8, 1))
    arrays = {f"reference_{axis}": ramp for axis in range(3)}
    arrays |= {f"estimate_{axis}": ramp + offset for axis in range(3)}
    np.savez(folder / SLICES_FILE, window=[0, scale], **arrays)
