"""`uk.train`: one run in this process, with no Ray and no MLflow."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deepinv.physics import LinearPhysics

from unrollkit.data.catalog import Catalog, catalog, custom_catalog
from unrollkit.data.prepare import preparation
from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.operators.cone_beam.check import check_gpu_projector
from unrollkit.operators.response import device_of
from unrollkit.settings.presets import DEFAULT_PRESET
from unrollkit.settings.run import Settings, prerequisite, resolve
from unrollkit.training.device import default_device
from unrollkit.training.record import MODEL_FILE, Progress, Record
from unrollkit.training.trial import run_trial


@dataclass(frozen=True)
class Run:
    """A finished run. The figures are those of `results.csv`."""

    trial_id: str
    #: None for a method that trains no network.
    model_path: Path | None
    psnr: float | None
    ssim: float | None
    val_psnr: float | None
    peak_memory_bytes: int | None
    memory_kind: str | None
    forecast_memory_bytes: int | None
    seconds_per_step: float | None
    metrics: dict[str, float]
    curve: list[dict[str, float]]
    split: dict[str, list[str]]
    protocol: str


def run_here(
    settings: Settings,
    data: Catalog,
    out: Path,
    device: str,
    on_prepare: Callable[[int, int], None] = lambda done, total: None,
    on_progress: Callable[[Progress], None] | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Record:
    """Prepare and run one trial, after any that it needs. One that does not finish raises."""
    data.check(settings)
    if (needed := prerequisite(settings)) is not None:
        run_here(needed, data, out, device, on_prepare, on_progress, should_stop)
    if device.startswith("cuda") and settings.modality == "cbct":
        check_gpu_projector(device)
    jobs = [job for stage in preparation(settings, data, out / "cache") for job in stage]
    for index, job in enumerate(jobs):
        if should_stop is not None and should_stop():
            raise Interrupted
        on_prepare(index, len(jobs))
        job.run(device)
    record = run_trial(
        settings, data, out, device=device, on_progress=on_progress, should_stop=should_stop
    )
    if record.status != "done":
        raise UnrollkitError(f"The run ended as {record.status}. {record.reason}")
    return record


def train(
    preset: str = DEFAULT_PRESET,
    *,
    data: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] = "runs",
    physics: LinearPhysics | None = None,
    volumes: Sequence[Any] | None = None,
    **settings: Any,
) -> Run:
    """Train and score one model. The same call again resumes it, or returns it if it is done.

    :param data: a folder of volumes or scans, or a dict of `data.*` settings. Default: phantoms.
    :param out: the folder for the cache and the trials, which studies may share.
    :param physics: your own deepinv operator. It measures the volumes, and its device is used.
    :param volumes: with `physics`, arrays (z, y, x) or (channels, z, y, x) to use as they are.
    :param settings: any setting; groups as dicts, such as `network={"blocks": 2}`.
    """
    if data is not None:
        settings |= {"data": data} if isinstance(data, Mapping) else {"data.path": data}
    folder = Path(out).expanduser().resolve()
    if physics is not None:
        resolved = resolve(preset, {"modality": "custom", "filtered": False} | settings)
        found, device = custom_catalog(resolved, physics, volumes), str(device_of(physics))
    elif volumes is not None:
        raise UnrollkitError("volumes needs physics. For CT or MRI, give a folder as data.")
    else:
        resolved = resolve(preset, settings)
        found, device = catalog(resolved, folder / "cache"), default_device()
    record = run_here(resolved, found, folder, device)
    model = folder / "trials" / record.trial_id / MODEL_FILE if resolved.trains else None
    figures = {name: getattr(record, name) for name in Run.__annotations__ if name != "model_path"}
    return Run(model_path=model, **figures)
