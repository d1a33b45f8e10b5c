"""`uk.evaluate`: score a finished run on other data, beside TV. Nothing is trained."""

import contextlib
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd
from deepinv.physics import LinearPhysics

from unrollkit.data.catalog import Catalog, catalog
from unrollkit.data.items import Item, find_items, source_notes
from unrollkit.data.marks import Sides, group_marks, joined
from unrollkit.data.modalities import simulator
from unrollkit.data.prepare import scan_specs
from unrollkit.data.resample import resampled_affine
from unrollkit.data.sample import Sample
from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import as_spacing
from unrollkit.io.kspace import open_kspace
from unrollkit.io.volumes import open_volume
from unrollkit.io.write import write_volume
from unrollkit.operators.response import device_of
from unrollkit.settings.code import names_code, refuse_on_import
from unrollkit.settings.resolve import from_flat
from unrollkit.settings.run import CODE, Settings, flatten
from unrollkit.study.tracking.model_uri import trial_folder
from unrollkit.training.device import choose_device
from unrollkit.training.evaluate import score_scan, scored_image
from unrollkit.training.finished import stored_settings
from unrollkit.training.identity import hardware_of, trial_id
from unrollkit.training.methods.base import Reconstruct, build
from unrollkit.training.metrics import check_metrics
from unrollkit.training.record import INVERSE_CRIME, MODEL_FILE, Record
from unrollkit.training.run import GIVEN_TO_TRAIN, Run
from unrollkit.training.trial import saved_method, tuning_on

#: The settings, or groups of them, that can differ from training's.
_FREE = {
    "data", "operator", "protocol", "metrics", "device", "precision", "inference", "refit", "tv",
    "tv_start", "least_squares", "approximation", "fit",
}  # fmt: skip
_SPLIT = ("test", "validation", "phantoms", "varied")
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
        task = _Evaluation(record, folder, cache, own, changed, device)
        home = task.own_data(own_physics, own_volumes)
        volumes = None if home and volumes is own_volumes else volumes
        found = task.data(home, physics, own_volumes, volumes, bool(given.get("data.path")))
        _check_changes(own, changed, found)
        target = None if save is None else Path(save).expanduser()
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

    def own_data(self, physics: LinearPhysics | None, volumes: Any) -> Catalog | None:
        """The data of training, if they are still there. They may have moved to the given path."""
        from_files = "data.phantoms" not in self.record.settings
        paths = filter(None, (self.own.data.path, self.changed.data.path)) if from_files else [None]
        for path in paths:
            with contextlib.suppress(UnrollkitError):
                settings = self.own.replace(**{"data.path": path})
                found = catalog(settings, self.cache, physics, volumes, split=self.record.split)
                if self.record.data_fingerprint in (
                    found.fingerprint,
                    found.by_points().fingerprint,
                ):
                    self.own = settings
                    return found
        return None

    def data(
        self, home: Catalog | None, physics: Any, own: Any, volumes: Any, whole: bool
    ) -> Catalog:
        """The run's data under the changed settings, on which TV is tuned, with what is scored as
        `external`: `volumes`, the `whole` of the given folder, or else the run's test set."""
        seen, others = self._seen(home), whole or volumes is not None
        items = find_items(self.changed, self.cache, physics, volumes) if others else []
        if home is not None:
            settings = self.changed.replace(**{"data.path": self.own.data.path})
            keys = _SPLIT if self.own.data.path else (*_SPLIT, "seed")
            same = all(getattr(settings.data, key) == getattr(self.own.data, key) for key in keys)
            split = home.split if same else None
            found = catalog(settings, self.cache, physics, own, split=split, seen=seen)
        elif others:
            fingerprint = simulator(self.changed.modality).fingerprint(self.changed, items)
            split = {"train": [items[0].name], "validation": []}
            found = Catalog({items[0].name: items[0]}, split, [], fingerprint)
        else:
            raise UnrollkitError(
                "The data or the operator that this run was trained with have moved or changed. "
                "Give the data, or other volumes, as --data; give `physics` and `volumes` again."
            )
        elsewhere = volumes is not None or self.changed.data.path != self.own.data.path
        found = replace(found, notes=source_notes(items)) if elsewhere else found
        expected = [] if elsewhere else [*found.split["train"], *found.split["validation"]]
        return replace(found, external=_unseen(items or found.side("test"), seen, expected))

    def _seen(self, home: Catalog | None) -> Sides:
        """Patterns of `data.groups` that are given only now count as well."""
        patterns = self.changed.data.groups
        if home is not None:  # It knows more than an older result, and needs no names.
            stored = {m: side for m, side in self.record.seen.items() if not m.startswith("name:")}
            return joined(stored, replace(home, patterns=(*home.patterns, *patterns)).seen)
        names = self.record.split["train"] + self.record.split["validation"]
        return joined(self.record.seen, dict.fromkeys(group_marks(names, patterns), "train"))

    def _samples(self, settings: Settings, found: Catalog, side: str) -> list[Sample]:
        return [Sample(r) for r in scan_specs(settings, found, self.cache, side, self.device)]

    def _trial_of(self, settings: Settings, fingerprint: str) -> Path:
        trials = self.folder.parent
        return trials / trial_id(settings, fingerprint, trials, lambda: [hardware_of(self.device)])

    def _method(self, settings: Settings, found: Catalog) -> Reconstruct | None:
        """The run's network; or a baseline at tuned weights, or None if it cannot be tuned."""
        if settings.trains:
            return saved_method(settings, self.record, self.folder, self.device)
        needed = settings.method_impl.prerequisite(self.own)
        prior = needed and self._trial_of(needed, self.record.data_fingerprint) / MODEL_FILE
        validation = self._samples(settings, found, "validation")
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

        context = tuning_on(validation, mean_psnr, self.device, prior)
        return build(settings, replace(context, notes=found.notes))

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
        scans = {name: self._samples(s, found, "external") for name, s in methods.items()}
        files = {
            sample: _files(save, name, sample, overwrite) if save else {}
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
                scored = score_scan(
                    method, sample, partial(_write, files[sample], sample), None, True
                )
                row = {k: v for k, v in scored.row().items() if not k.startswith("start_")}
                rows.append({"method": name, **row, **files[sample]})
                notes += sample.notes + scored.notes
                progress(len(rows), len(files))
        if not rows:
            raise UnrollkitError("Nothing could be scored.")
        table = pd.DataFrame(rows)
        table.attrs["notes"] = list(dict.fromkeys(notes + found.notes))
        return table


def _unseen(items: list[Item], seen: Sides, expected: list[str]) -> list[Item]:
    kept = [item for item in items if not item.is_among(seen)]
    what = "these volumes, or on others of their subject or group"
    if not kept:
        raise UnrollkitError(f"The run trained or was tuned on all of {what}.")
    if left := [item.name for item in items if item not in kept and item.name not in expected]:
        message = f"Left out {', '.join(left)}, as the run trained or was tuned on {what}."
        warnings.warn(message, stacklevel=4)
    return kept


def _files(folder: Path, method: str, sample: Sample, overwrite: bool) -> dict[str, str]:
    names = {"file": method.rpartition(":")[2], "reference_file": "reference"}
    paths = {key: folder / f"{sample.name}_{sample.label}_{end}.npy" for key, end in names.items()}
    copies = [path.with_suffix(".nii.gz") for path in paths.values() if sample.spec.item.source]
    for path in (*paths.values(), *copies):
        if path.is_dir() or os.path.lexists(path) and not overwrite:
            raise UnrollkitError(f"{path} exists. Choose another folder, or pass --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    return {key: str(path) for key, path in paths.items()}


def _write(files: dict[str, str], sample: Sample, *images: np.ndarray) -> None:
    """NumPy's format has no orientation, so a volume that has one is also written as NIfTI."""
    affine = _affine(sample, images[0].shape)
    for path, image in zip(files.values(), images, strict=False):
        write_volume(path, image, None, overwrite=True)
        if affine is not None:
            voxel = as_spacing(np.linalg.norm(affine[:3, :3], axis=0))
            write_volume(Path(path).with_suffix(".nii.gz"), image, voxel, True, affine)


def _affine(sample: Sample, scored: tuple[int, ...]) -> np.ndarray | None:
    item, settings = sample.spec.item, sample.settings
    if item.source and item.source.kind == "volume":
        finer, slab = settings.data.oversampling, settings.modality_impl.slice_wise
        return resampled_affine(open_volume(item.source.path), item.shape, finer, slab)
    affine = open_kspace(item.source.path).affine if item.source and item.source.coils else None
    if affine is not None:  # Only its middle may be scored.
        affine[:, 3] += affine[:, :3] @ (np.subtract(item.shape, scored) // 2)
    return affine
