"""One sampling of one volume, read from the cache and written to it where it is missing."""

import time
from dataclasses import astuple, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.core.approximation.fit import probe_error
from unrollkit.core.approximation.normal import NormalApproximation, relative_error
from unrollkit.core.approximation.sharing import fit_serves
from unrollkit.core.data_term import DataTerm
from unrollkit.core.partition import Problem
from unrollkit.data.cache import Entry
from unrollkit.data.catalog import Catalog
from unrollkit.data.modalities import simulator
from unrollkit.data.prepare import Job, Product, ScanSpec, scan_specs
from unrollkit.files import atomic_path
from unrollkit.operators.arrays import scale_of
from unrollkit.operators.box import Box, as_shape
from unrollkit.progress import OnProgress
from unrollkit.reconstruct.problem import fitted, start_of, term_of
from unrollkit.settings.run import Settings

#: Each open operator holds a few files open, and their number is limited.
_OPEN_OPERATORS = 64


def _save(path: Path, values: Tensor | np.ndarray) -> None:
    with atomic_path(path) as temporary:
        np.save(temporary, values.cpu().numpy() if isinstance(values, Tensor) else values)


@lru_cache(_OPEN_OPERATORS)
def _open_physics(folder: Path, modality: Any, backend: str) -> LinearPhysics:
    arrays = {path.stem: np.load(path, mmap_mode="r") for path in folder.glob("*.npy")}
    return modality.restore(arrays, backend)


_open_approximation = lru_cache(_OPEN_OPERATORS)(NormalApproximation.load)


def run_job(job: Job) -> None:
    Sample(job.spec).ensure(job.product)


@dataclass(frozen=True)
class Measurements:
    """What a method is handed of a scan. One that has no start gets no problem."""

    y: Tensor
    physics: LinearPhysics
    _problem: Problem | None = None
    label: str = ""
    progress: OnProgress | None = None

    @property
    def problem(self) -> Problem:
        assert self._problem is not None, "a method that needs the problem must have a start"
        return self._problem


class Sample:
    """Holds paths and scalars only, so memory does not grow with the number of scans."""

    def __init__(self, spec: ScanSpec) -> None:
        self.spec, self.settings, self.device = spec, spec.settings, spec.device
        self.name, self.label, self.channels = spec.item.name, spec.label, spec.item.channels
        self._entries: dict[Product, tuple[Path, dict[str, Any]]] = {}
        self._norms: dict[float | None, float] = {}

    def ensure(self, product: Product) -> tuple[Path, dict[str, Any]]:
        """The folder of `product` and its facts."""
        if product not in self._entries:
            entry, build = self.spec.entry(product), getattr(self, f"_build_{product}")
            with torch.no_grad():
                self._entries[product] = entry.folder, entry.ensure(build)
        return self._entries[product]

    def load(self, name: str, box: Box | None = None) -> Tensor:
        """`y`, `target`, `reference`, `start` or `residual`, on the CPU. A box is read alone."""
        if name in ("start", "residual"):
            path = self.ensure("start" if name == "start" else "residual")[0] / f"{name}.npy"
        else:
            path = self.ensure("scans")[0] / self._facts["files"][name]
        array = np.load(path, mmap_mode="r")
        return torch.from_numpy(np.array(box.crop(array) if box else array))

    def read(self, name: str, box: Box | None = None) -> Tensor:
        return self.load(name, box).to(self.device)

    @property
    def scale(self) -> float:
        return self.ensure("start")[1]["scale"]

    @property
    def noise(self) -> float:
        return self.ensure("start")[1]["noise"]

    @property
    def start_seconds(self) -> float:
        """What the method's first estimate took."""
        starts = self.settings.method_impl.start(self.settings)
        return self.ensure("start")[1]["seconds"] if starts else 0.0

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        """Larger than the item's where the object reaches outside that."""
        return as_shape(self._facts["shape"], "A cached scan")

    @property
    def region(self) -> Box:
        """The part that is scored."""
        return Box(*self._facts["region"] or ((0, 0, 0), self.volume_shape))

    @property
    def known(self) -> Box:
        """The part whose ground truth is known, from which training draws its boxes."""
        shape = self.spec.item.shape
        return Box((0, 0, 0), shape) if shape == self.volume_shape else self.region

    @property
    def notes(self) -> list[str]:
        """What the values showed, beyond the headers' notes in the catalog."""
        source = self.spec.item.source
        said = source.notes if source else ()
        return [f"{self.name}: {note}" for note in self._facts["notes"] if note not in said]

    @property
    def physics(self) -> LinearPhysics:
        settings, modality = self.settings, simulator(self.settings.modality)
        if modality.stored:
            folder = self.ensure("scans")[0] / self.label
            return _open_physics(folder, modality, settings.operator.backend)
        amount = settings.modality_impl.samplings(settings)[self.label]
        return modality.operator(settings, self.spec.item, amount, self.device)

    def term(self) -> DataTerm:
        """That of the data steps, with its H if it has one."""

        def cached(_: DataTerm) -> NormalApproximation:
            return _open_approximation(self.spec.cache / self.ensure("fit")[1]["folder"])

        return term_of(self.settings, self._exact(self.settings.ramp), cached)

    def problem(self) -> Problem:
        self._exact(*[None] * self.settings.refits)
        return Problem(self.term(), self.read("y"), self.read("start"), self.scale, self.noise)

    def measurements(self, progress: OnProgress | None = None) -> Measurements:
        """All that a method gets to see."""
        problem = self.problem() if self.settings.method_impl.start(self.settings) else None
        y = problem.y if problem else self.read("y")
        return Measurements(y, self.physics, problem, self.label, progress)

    @property
    def _facts(self) -> dict[str, Any]:
        return self.ensure("scans")[1][self.label]

    def _of_operator(self, kind: str, ramp: float | None, *key: Any) -> Entry:
        """An entry that all scans with this operator share."""
        spec, operator = self.spec, self._facts["operator"]
        return Entry.named(spec.cache, kind, operator, ramp, *key, *spec.backend)

    def _exact(self, *ramps: float | None) -> DataTerm:
        """The term of the data steps with no H, and with the norms of `ramps` from the cache."""
        sizes = self.channels, self.volume_shape
        term = DataTerm(self.physics, *sizes, device=self.device, norms=self._norms)
        for ramp in set(ramps) - set(self._norms):
            entry, own = self._of_operator("norm", ramp), term.with_ramp(ramp)
            facts = entry.ensure(lambda _, own=own: {"norm": own.lipschitz})  # type: ignore[misc]
            self._norms[ramp] = facts["norm"]
        return term_of(self.settings, term, None)

    def _build_scans(self, folder: Path) -> dict[str, Any]:
        """Noise and masks follow from the item's content and `data.seed`."""
        spec, modality, facts = self.spec, simulator(self.settings.modality), {}
        rng = np.random.default_rng([int(spec.item.content[:16], 16), self.settings.data.seed])
        for scan in modality.measure(self.settings, spec.item, rng, self.device):
            files = {"y": f"{scan.label}_y.npy", "target": "target.npy", "reference": "target.npy"}
            if scan.reference is not None:
                files |= {"target": f"{scan.label}_target.npy", "reference": "reference.npy"}
            for name, file in files.items():
                if not (folder / file).exists():
                    _save(folder / file, getattr(scan, name))
            arrays = scan.physics.to_arrays() if modality.stored else {}
            for name, array in arrays.items():
                _save(folder / scan.label / f"{name}.npy", array)
            operator = spec.physics_fingerprint or f"{spec.entry('scans').folder.name} {scan.label}"
            facts[scan.label] = {
                "files": files,
                "operator": scan.physics.fingerprint() if arrays else operator,
                "shape": scan.target.shape[2:],
                "region": astuple(scan.region) if scan.region else None,
                "notes": scan.notes,
            }
        return facts

    def _build_start(self, folder: Path) -> dict[str, Any]:
        first, y = start_of(self.settings), self.read("y")
        term, began = self._exact(first.ramp), time.perf_counter()
        start = first(term, y).cpu()
        seconds, scale = time.perf_counter() - began, scale_of(start)
        _save(folder / "start.npy", start)
        noise = first.noise(term, y, start.to(self.device), scale)
        return {"scale": scale, "seconds": seconds, "noise": noise}

    def _build_residual(self, folder: Path) -> dict[str, Any]:
        term = self._exact(self.settings.ramp)
        _save(folder / "residual.npy", term.gradient(self.read("target"), self.read("y")))
        return {}

    def _own_fit(self) -> Path:
        """The folder of the H of this very operator, which all its scans share."""

        def build(folder: Path) -> dict[str, Any]:
            fitted(self.settings, self._exact()).save(folder)
            return {}

        options = self.settings.cache_key("fit")
        entry = self._of_operator("approximation", self.settings.ramp, options)
        entry.ensure(build)
        return entry.folder

    def _build_fit(self, _: Path) -> dict[str, Any]:
        leader = Sample(replace(self.spec, item=self.spec.leader or self.spec.item, leader=None))
        term, folder = self._exact(), leader._own_fit()
        if leader._facts["operator"] != self._facts["operator"]:
            theirs = leader._exact()
            if not fit_serves(_open_approximation(folder), theirs, term, self.device):
                folder = self._own_fit()
        found = _open_approximation(folder)
        return {
            "folder": folder.relative_to(self.spec.cache).as_posix(),
            "fit_error_probes": probe_error(found, term.normal, term.shape, self.device),
            "fit_error_volume": relative_error(found, term.normal, self.read("target")),
        }


def samples_of(
    settings: Settings, catalog: Catalog, cache: Path, side: str, device: str
) -> list[Sample]:
    return [Sample(spec) for spec in scan_specs(settings, catalog, cache, side, device)]
