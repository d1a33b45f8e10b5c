"""Study folders with made-up figures, for the tests of the report."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.files import digest, write_json
from unrollkit.settings.resolve import resolve
from unrollkit.training.record import SLICES_FILE, External, Record

MIB = 2**20
SPLIT = {"train": ["a", "b"], "validation": ["c"], "test": ["d"]}


@dataclass
class StudyBuilder:
    out: Path
    preset: str = "demo-cbct"
    version: int = 2
    trials: list[dict[str, Any]] = field(default_factory=list)

    def add(
        self,
        overrides: dict[str, Any],
        psnr: float | None = None,
        mib: float | None = None,
        entry: dict[str, Any] | None = None,
        *,
        data: str = "data",
        extra: dict[str, Any] | None = None,
        volumes: Sequence[float] = (),
        start: Sequence[float] = (),
        external: Sequence[float] = (),
        similarity: Sequence[float] = (),
        **fields: Any,
    ) -> Path:
        """Add a trial and return its folder. With no score and no status it is unfinished.

        `data` is the data's fingerprint, `extra` joins the identity unchecked, and `volumes` are
        the PSNRs of the test volumes, which then take the place of `psnr`. `start` and `external`
        are those of the first estimate and of the external volumes, and `similarity` their SSIMs.
        """
        settings = resolve(self.preset, overrides)
        identity = settings.identity() | (extra or {})
        name = digest([identity, data])[:16]
        folder = self.out / "trials" / name
        known = {"data_fingerprint": data} if self.version > 1 else {}
        known |= {"shown_settings": {"voxels": settings.voxels}} if settings.voxels else {}
        self.trials.append({"trial_id": name, "settings": identity, **known, **(entry or {})})
        figures: dict[str, Any] = {}
        if len(volumes):
            psnr = float(np.mean(volumes))
            figures["scores"] = scans(volumes, "v")
        for scan, ssim in zip(figures.get("scores", ()), np.repeat(similarity, 2), strict=False):
            scan["ssim"] = ssim
        if len(start):
            for scan, first in zip(figures["scores"], scans(start, "v"), strict=True):
                scan["start_psnr"] = first["psnr"]
            level = {"start_psnr": np.mean(start), "start_val_psnr": np.mean(start) - 1}
            fields["metrics"] = level | fields.get("metrics", {})
        if len(external):
            scored = External("scans", {"psnr": np.mean(external)}, scans(external, "e"))
            figures["external"] = {"key": scored, "another": External("other", {"psnr": 1})}
            self.trials[-1]["external_key"] = "key"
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
                settings=identity,
                dims=settings.dims,
                data_fingerprint=data,
                split=SPLIT,
                **figures,
            )
            record.save(folder)
        return folder

    def write(self, kind: str = "tradeoff", axes: tuple[str, ...] = (), **fields: Any) -> Path:
        folder, names = self.out / "study", fields.pop("names", {})
        stored = {
            "format_version": self.version,
            "name": "study",
            "description": "",
            "preset": self.preset,
            "command": ["unrollkit", "study", "my space.yaml"],
            "axes": list(axes),
            "plot": {"kind": kind, "x": axes[0] if kind == "axis" else None, "names": names},
            "split": SPLIT,
            "trials": self.trials,
        }
        write_json(folder / "study.json", stored | fields)
        return folder


def scans(volumes: Sequence[float], prefix: str) -> list[dict[str, Any]]:
    return [
        {"volume": f"{prefix}{index}", "sampling": label, "psnr": value + step, "ssim": 0.5}
        for index, value in enumerate(volumes)
        for label, step in (("20_views", -1), ("30_views", 1))
    ]


def write_slices(folder: Path, offset: float, scale: float = 1) -> None:
    """A ramp from 0 to `scale` as the ground truth, and that plus `offset` as the estimate."""
    ramp = np.tile(np.linspace(0, scale, 16), (8, 1))
    arrays = {f"reference_{axis}": ramp for axis in range(3)}
    arrays |= {f"estimate_{axis}": ramp + offset for axis in range(3)}
    np.savez(folder / SLICES_FILE, window=[0, scale], **arrays)
