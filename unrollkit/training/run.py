"""`uk.train`: one run in this process, with no Ray and no MLflow."""

import os
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from deepinv.physics import LinearPhysics

from unrollkit.data.catalog import Catalog, catalog
from unrollkit.data.items import check_fair_views
from unrollkit.data.prepare import preparation
from unrollkit.data.sample import run_job
from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.operators.response import device_of
from unrollkit.progress import Show
from unrollkit.settings.code import refuse_on_import
from unrollkit.settings.presets import DEFAULT_PRESET
from unrollkit.settings.resolve import remarks, resolve
from unrollkit.settings.run import Settings, flatten
from unrollkit.training.device import choose_device
from unrollkit.training.identity import is_cut_short, set_aside
from unrollkit.training.preflight import check_options, preflight
from unrollkit.training.record import MODEL_FILE, Progress, Record
from unrollkit.training.trial import id_on, run_trial

#: The settings, `physics` and `volumes` of each living `Run`, by its id, for `uk.evaluate`. They
#: are kept out of it, so that it stays plain data that can be pickled and compared.
GIVEN_TO_TRAIN: dict[int, tuple[Settings, LinearPhysics | None, Sequence[Any] | None]] = {}


@dataclass(frozen=True)
class Run:
    """What `uk.train` returns: the figures of `results.csv`, PSNR in dB and memory in bytes.

    Attributes:
        trial_id: The name of its folder in `OUT/trials`.
        model_path: The model's file; None for a method that trains no network.
        psnr: The mean over the test scans. `ssim` is the same, and `val_psnr` is validation's.
        peak_memory_bytes: The peak of training, measured as `memory_kind` says.
        forecast_memory_bytes: The forecast of that peak.
        seconds_per_step: The median time of a training step.
        metrics: The other figures, by their names in `results.csv`.
        curve: The loss, the learning rate and any validation PSNR, by step.
        split: The names of the training, validation and test volumes.
        protocol: How the scores were computed.
        notes: Warnings that belong beside the figures.
        folder: The trial's folder.
    """

    trial_id: str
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
    notes: list[str]
    folder: Path


def run_here(
    settings: Settings,
    data: Catalog,
    out: Path,
    device: str,
    rerun: bool = False,
    show: Show = lambda phase, done, total: None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Record:
    """Prepare and run one trial, after any that it needs. One that does not finish raises."""
    settings = data.fitted(settings)
    check_options([settings])
    folder, old = out / "trials" / id_on(device, settings, data, out), data.as_released(settings)
    begun = out / "trials" / id_on(device, settings, old, out)
    if begun.exists() and not (rerun or folder.exists()):
        folder, data = begun, old
    if rerun or not folder.exists():
        check_fair_views(settings, data.items.values())
    saved = None if rerun else Record.load(folder)
    if saved is not None and saved.status == "done":
        if not is_cut_short(folder / MODEL_FILE):
            return saved
        warnings.warn(f"{folder / MODEL_FILE} is cut short, so it is trained again.", stacklevel=3)
        set_aside(folder)
    jobs = [job for stage in preparation(settings, data, out / "cache", device) for job in stage]
    preflight(settings, data, jobs, device)
    if (needed := settings.method_impl.prerequisite(settings)) is not None:
        run_here(needed, data, out, device, rerun, show, should_stop)
    data.remember(settings, out)
    if rerun:
        set_aside(folder)
    for index, job in enumerate(jobs):
        if should_stop():
            raise Interrupted
        show("prepare", index, len(jobs))
        run_job(job)

    def on_progress(progress: Progress) -> None:
        show(progress.phase, progress.step, progress.total)

    record = run_trial(settings, data, out, device, folder.name, on_progress, should_stop)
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
    rerun: bool = False,
    **settings: Any,
) -> Run:
    """Train and score one model. The same call again resumes it, or returns it if it is done.

    Args:
        preset: the settings to start from. Default: "demo-cbct".
        data: a folder of volumes or scans, or a dict of `data.*` settings. Default: phantoms.
        out: the folder for the cache and the trials, which studies may share.
        physics: your own deepinv operator. It measures the volumes, and its device is used.
        volumes: with `physics`, arrays (z, y, x) or (channels, z, y, x) to use as they are.
        rerun: train again even if the run is done.
        settings: any setting; groups as dicts, such as `network={"blocks": 2}`.

    Returns:
        The scores, with PSNR in dB and memory in bytes, and the model's path.

    Examples:
        ```python
        run = uk.train("smoke-cbct", patch="8x16x16", network={"blocks": 2})
        model = uk.load(run.model_path)
        ```
    """
    refuse_on_import("train")
    if data is not None:
        settings |= {"data": data} if isinstance(data, Mapping) else {"data.path": data}
    folder = Path(out).expanduser().resolve()
    if physics is not None:
        resolved = resolve(preset, {"modality": "custom"} | settings)
        if resolved.operator.factory:
            raise UnrollkitError("Give physics or operator.factory, not both.")
        found = catalog(resolved, None, physics, volumes, out=folder)
    elif volumes is not None:
        raise UnrollkitError("volumes needs physics. For CT or MRI, give a folder as data.")
    else:
        resolved = resolve(preset, settings)
        found = catalog(resolved, folder / "cache", out=folder)
    device = choose_device(resolved.device) if physics is None else str(device_of(physics))
    for remark in remarks(preset, flatten(settings), [resolved], found.measured):
        warnings.warn(remark, stacklevel=2)
    record = run_here(resolved, found, folder, device, rerun)
    if record.from_other_code:
        message = "This result is reused from another version of unrollkit. rerun=True renews it."
        warnings.warn(message, stacklevel=2)
    trial = folder / "trials" / record.trial_id
    figures = {name: value for name, value in vars(record).items() if name in Run.__annotations__}
    run = Run(model_path=trial / MODEL_FILE if resolved.trains else None, folder=trial, **figures)
    GIVEN_TO_TRAIN[id(run)] = resolved, physics, volumes
    weakref.finalize(run, GIVEN_TO_TRAIN.pop, id(run))
    return run
