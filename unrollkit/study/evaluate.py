"""`uk.evaluate`: score a finished run on other data, beside TV. Nothing is trained."""

import contextlib
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd
from deepinv.physics import LinearPhysics

from unrollkit.data.catalog import Catalog
from unrollkit.data.items import check_fair_views, find_items
from unrollkit.data.modalities import simulator
from unrollkit.data.sample import Sample, samples_of
from unrollkit.errors import UnrollkitError
from unrollkit.operators.response import device_of
from unrollkit.settings.code import names_code, refuse_on_import
from unrollkit.settings.resolve import from_flat
from unrollkit.settings.run import CODE, Settings, flatten
from unrollkit.study.saving import planned_files, write_images
from unrollkit.study.tracking.model_uri import trial_folder
from unrollkit.training.device import choose_device
from unrollkit.training.evaluate import score_scan, scored_image
from unrollkit.training.finished import stored_settings
from unrollkit.training.identity import hardware_of, trial_id
from unrollkit.training.methods import build
from unrollkit.training.methods.base import Context, Reconstruct
from unrollkit.training.metrics import check_metrics
from unrollkit.training.record import INVERSE_CRIME, MODEL_FILE, Record
from unrollkit.training.run import GIVEN_TO_TRAIN, Run
from unrollkit.training.selection import saved_method
from unrollkit.training.unseen import data_to_score, own_data

#: The settings, or groups of them, that can differ from training's.
_FREE = {
    "data", "operator", "protocol", "metrics", "device", "precision", "inference", "refit", "tv",
    "tv_start", "least_squares", "approximation", "fit",
}  # fmt: skip
_SIMULATION = {"shape", "oversampling", "noise", "detector", "geometry", "simulation", "coils"}


def evaluate(
    run: Run | str | os.PathLike[str],
    *,
    data: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    save: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    physics: LinearPhysics | None = None,
    volumes: Sequence[Any] | None = None,
    runs: str | os.PathLike[str] = "runs",
    tracking_uri: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Score a finished run and TV on its test volumes, or on others. Nothing is trained.

    TV is tuned on the run's validation volumes, scanned with the same changed settings.

    Args:
        run: what `uk.train` returned, a trial's folder or model file, or "runs:/ID".
        data: a folder of volumes or scans, or a dict of `data.*` settings. All of a folder is
            scored, except what the run or its inherited weights trained or were tuned on.
        save: a folder for the reconstructions and ground truths, as .npy files.
        overwrite: replace files in `save`.
        physics: the operator of a run that was trained with `physics`, as are `volumes`.
        runs: the `out` folder of "runs:/ID", unless it is on the server `tracking_uri`.
        progress: called with the scans done so far and the total.
        settings: as in `uk.train`, by default the run's own. Those of training cannot change.

    Returns:
        One row for each method and scan: `method`, `volume`, `sampling`, `psnr`, `ssim`, your
            metrics, and with `save` the paths `file` and `reference_file`. The table's
            `attrs["notes"]` holds the warnings that belong beside the figures.

    Examples:
        ```python
        table = uk.evaluate(run, data={"views": 40}, save="images/")
        print(table.groupby("method")["psnr"].mean())
        ```
    """
    refuse_on_import("evaluate")
    if data is not None:
        settings |= {"data": data} if isinstance(data, Mapping) else {"data.path": data}
    given, folder = flatten(settings), _folder_of(run, Path(runs), tracking_uri)
    record = Record.load(folder)
    if record is None or record.status != "done":
        raise UnrollkitError(f"The trial in {folder} has not finished, so it cannot be evaluated.")
    if id(run) in GIVEN_TO_TRAIN:
        own, own_physics, own_volumes = GIVEN_TO_TRAIN[id(run)]
    else:
        stored = stored_settings(record, folder, given)
        own, own_physics, own_volumes = from_flat(stored | {"device": "auto"}), physics, volumes
    physics = own_physics if physics is None else physics
    with _cache_of(folder) as cache:
        changed = own.replace(**given)
        device = choose_device(changed.device) if physics is None else str(device_of(physics))
        simulator(changed.modality).check_device(changed, device)
        own, home = own_data(record, own, changed.data.path, cache, own_physics, own_volumes)
        volumes = None if home and volumes is own_volumes else volumes
        others = given.get("data.path") or volumes is not None
        items = find_items(changed, cache, physics, volumes) if others else []
        found = data_to_score(record, own, changed, home, items, cache, physics, own_volumes)
        _check_changes(own, changed, found)
        if (changed.data.views, changed.data.path) != (own.data.views, own.data.path):
            check_fair_views(changed, found.external)
        target = None if save is None else Path(save).expanduser()
        task = _Evaluation(record, folder, cache, own, changed, device)
        return task.table(found, target, overwrite, progress or (lambda done, total: None))


def _folder_of(run: Run | str | os.PathLike[str], out: Path, tracking_uri: str | None) -> Path:
    if isinstance(run, Run):
        return run.folder
    if str(run).startswith("runs:"):
        return trial_folder(str(run), out, tracking_uri)
    path = Path(run).expanduser().resolve()
    folder = path.parent if path.is_file() else path
    if Record.load(folder) or folder.parent.name == "trials" and folder.is_dir():
        return folder
    models = sorted(folder.glob(f"trials/*/{MODEL_FILE}"))
    if len(models) == 1:
        return models[0].parent
    raise UnrollkitError(
        f"{path} is not one finished run. Give OUT/trials/ID with a trial_id from results.csv, "
        "the folder that `unrollkit train` prints, or runs:/ID."
    )


@contextlib.contextmanager
def _cache_of(folder: Path) -> Iterator[Path]:
    if folder.parent.name == "trials" and os.access(folder.parents[1], os.W_OK):
        yield folder.parents[1] / "cache"
    else:
        with tempfile.TemporaryDirectory() as temporary:
            yield Path(temporary)


def _check_changes(own: Settings, changed: Settings, found: Catalog) -> None:
    """A setting that is ignored would put the old scores under a new label."""
    before, tv = own.flat(), changed.replace(method="tv")
    measured = all(item.measured for item in found.external)
    for key, value in changed.flat().items():
        group, _, name = key.partition(".")
        if value == before.get(key) or key in ("data.path", "device", "precision", "metrics"):
            continue
        if key in CODE and names_code(value) and names_code(before[key]):
            continue
        if not {key, group} & _FREE or key in ("data.generated", "data.cropped", "data.zoomed"):
            raise UnrollkitError(f"{key} was settled by training, so evaluate cannot change it.")
        simulated = group == "data" and name in _SIMULATION
        if not (changed.uses(key) or tv.uses(key)) or (measured and simulated):
            raise UnrollkitError(f"{key} has no effect on this run and these data. Leave it out.")


@dataclass
class _Evaluation:
    record: Record
    folder: Path
    cache: Path
    #: The settings of training, and those of this evaluation.
    own: Settings
    changed: Settings
    device: str

    def _trial_of(self, settings: Settings, fingerprint: str) -> Path:
        trials = self.folder.parent
        return trials / trial_id(settings, fingerprint, trials, lambda: [hardware_of(self.device)])

    def _method(self, settings: Settings, found: Catalog) -> Reconstruct | None:
        """The run's network; or a baseline at tuned weights, or None if it cannot be tuned."""
        if settings.trains:
            return saved_method(settings, self.record, self.folder, self.device)
        needed = settings.method_impl.prerequisite(self.own)
        prior = needed and self._trial_of(needed, self.record.data_fingerprint) / MODEL_FILE
        validation = samples_of(settings, found, self.cache, "validation", self.device)
        fingerprint = found.fingerprint if validation else self.record.data_fingerprint
        at_home = settings.replace(**{"data.path": self.own.data.path}, metrics=self.own.metrics)
        tuned = Record.load(self._trial_of(at_home, fingerprint))
        if tuned and tuned.status == "done" and not tuned.from_other_code:
            return saved_method(settings, tuned, self.folder, self.device, prior)
        flat, name = settings.flat(), settings.method
        if not validation and "auto" in (flat.get(f"{name}.{n}") for n in ("weight", "iterations")):
            return None

        def mean_psnr(_: str, method: Reconstruct, samples: list[Sample]) -> float:
            return fmean(score_scan(method, sample).psnr for sample in samples)

        return build(settings, Context(self.device, prior, validation, mean_psnr, {}, found.notes))

    def table(
        self,
        found: Catalog,
        save: Path | None,
        overwrite: bool,
        progress: Callable[[int, int], None],
    ) -> pd.DataFrame:
        tv = self.changed.replace(method="tv", tv={"follow_noise": True})  # Whatever the run's age.
        methods = {str(self.changed.method): self.changed}
        methods.setdefault("tv", tv)
        scans = {
            name: samples_of(s, found, self.cache, "external", self.device)
            for name, s in methods.items()
        }
        files = {
            sample: planned_files(save, name, sample, overwrite) if save else {}
            for name in scans
            for sample in scans[name]
        }
        first = next(iter(files))
        check_metrics(self.changed, scored_image(first.load("reference"), first))
        rows: list[dict[str, Any]] = []
        notes = [INVERSE_CRIME] * found.inverse_crime(self.changed, "external")
        for name, settings in methods.items():
            progress(len(rows), len(files))
            if (method := self._method(settings, found)) is None:
                message = f"Left out {name}: with no validation volumes, it needs {name}.weight."
                warnings.warn(message, stacklevel=3)
                continue
            for sample in scans[name]:
                write = partial(write_images, files[sample], sample) if save else None
                scored = score_scan(method, sample, write, extra=True)
                row = {k: v for k, v in scored.row().items() if not k.startswith("start_")}
                rows.append({"method": name, **row, **files[sample]})
                notes += sample.notes + scored.notes
                progress(len(rows), len(files))
        if not rows:
            raise UnrollkitError("Nothing could be scored.")
        table = pd.DataFrame(rows)
        table.attrs["notes"] = list(dict.fromkeys(notes + found.notes))
        return table
