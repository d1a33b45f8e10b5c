"""One sampling of one volume, read from the cache and written to it where it is missing."""

from dataclasses import astuple
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.data.cache import Entry
from unrollkit.data.measure import measure
from unrollkit.data.prepare import Part, Recipe
from unrollkit.files import atomic_path
from unrollkit.models.problem import Problem, first_estimate, fit_approximation, scale_of
from unrollkit.models.subproblem import DataStep
from unrollkit.operators.approximation.fit import probe_error
from unrollkit.operators.approximation.normal import NormalApproximation, relative_error
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.data_term import DataTerm
from unrollkit.operators.mri.cartesian import CartesianMRI

#: Each open operator holds a few files open, and their number is limited.
_OPEN_OPERATORS = 64


def _save(path: Path, values: Tensor | np.ndarray) -> None:
    with atomic_path(path) as temporary:
        np.save(temporary, values.cpu().numpy() if isinstance(values, Tensor) else values)


@lru_cache(_OPEN_OPERATORS)
def _open_physics(folder: Path, modality: str) -> LinearPhysics:
    arrays = {path.stem: np.load(path, mmap_mode="r") for path in folder.glob("*.npy")}
    return (ConeBeam if modality == "cbct" else CartesianMRI).from_arrays(arrays)


_open_approximation = lru_cache(_OPEN_OPERATORS)(NormalApproximation.load)


class Sample:
    """Holds paths and scalars only, so memory does not grow with the number of scans."""

    def __init__(self, recipe: Recipe, device: str) -> None:
        self.recipe, self.settings, self.device = recipe, recipe.settings, device
        self.label, self.volume_shape = recipe.label, recipe.item.shape
        self._entries: dict[Part, tuple[Path, dict[str, Any]]] = {}

    def ensure(self, part: Part) -> tuple[Path, dict[str, Any]]:
        """The folder of `part` and its facts."""
        if part not in self._entries:
            builders = {
                "scans": self._build_scans,
                "start": self._build_start,
                "residual": self._build_residual,
                "fit": self._build_fit,
            }
            entry = self.recipe.entry(part)
            with torch.no_grad():
                self._entries[part] = entry.folder, entry.ensure(builders[part])
        return self._entries[part]

    def read(self, name: str, box: Box | None = None) -> Tensor:
        """`y`, `target`, `reference`, `start` or `residual`. Of a box, only the box is read."""
        if name in ("start", "residual"):
            path = self.ensure("start" if name == "start" else "residual")[0] / f"{name}.npy"
        else:
            path = self.ensure("scans")[0] / self._facts["files"][name]
        array = np.load(path, mmap_mode="r")
        return torch.from_numpy(np.array(box.crop(array) if box else array)).to(self.device)

    @property
    def channels(self) -> int:
        return self._facts["channels"]

    @property
    def scale(self) -> float:
        return self.ensure("start")[1]["scale"]

    @property
    def region(self) -> Box:
        return Box(*self._facts["region"] or ((0, 0, 0), self.volume_shape))

    @property
    def notes(self) -> list[str]:
        return [f"{self.recipe.item.name}: {note}" for note in self._facts["notes"]]

    @property
    def physics(self) -> LinearPhysics:
        if self.recipe.catalog.physics is not None:
            return self.recipe.catalog.physics
        return _open_physics(self.ensure("scans")[0] / self.label, self.settings.modality)

    def data_step(self) -> DataStep:
        settings, fitted = self.settings, None
        if settings.approximates:
            fitted = _open_approximation(self.recipe.cache / self.ensure("fit")[1]["folder"])
        term = self._term(settings.filters)
        return DataStep(term, self._own_lipschitz, fitted, settings.fit.form == "paper")

    def problem(self) -> Problem:
        return Problem(self.read("y"), self.read("start"), self.scale, self.data_step())

    @property
    def _facts(self) -> dict[str, Any]:
        return self.ensure("scans")[1][self.label]

    def _term(self, filtered: bool) -> DataTerm:
        return DataTerm(self.physics, self.channels, self.volume_shape, filtered)

    def _of_operator(self, kind: str, *key: Any) -> Entry:
        """An entry that all scans with this operator share."""
        return Entry.named(self.recipe.cache, kind, self._facts["operator"], *key)

    @cached_property
    def _own_lipschitz(self) -> float:
        return self._lipschitz(self.settings.filters)

    def _lipschitz(self, filtered: bool) -> float:
        def build(_: Path) -> dict[str, Any]:
            return {"norm": self._term(filtered).lipschitz(self.device)}

        return self._of_operator("norm", filtered).ensure(build)["norm"]

    def _build_scans(self, folder: Path) -> dict[str, Any]:
        recipe, facts = self.recipe, {}
        own = recipe.catalog.physics
        for scan in measure(recipe.item, self.settings, own, self.device):
            files = {"y": f"{scan.label}_y.npy", "target": "target.npy", "reference": "target.npy"}
            if scan.reference is not None:
                files |= {"target": f"{scan.label}_target.npy", "reference": "reference.npy"}
            for name, file in files.items():
                if not (folder / file).exists():
                    _save(folder / file, getattr(scan, name))
            for name, array in (scan.physics.to_arrays() if own is None else {}).items():
                _save(folder / scan.label / f"{name}.npy", array)
            facts[scan.label] = {
                "files": files,
                "operator": recipe.catalog.physics_fingerprint or scan.physics.fingerprint(),
                "channels": scan.target.shape[1],
                "region": astuple(scan.region) if scan.region else None,
                "notes": scan.notes,
            }
        return facts

    def _build_start(self, folder: Path) -> dict[str, Any]:
        kind, iterations = self.recipe.start, self.settings.least_squares.iterations
        lipschitz = None if kind == "fdk" else self._lipschitz(False)
        start = first_estimate(self._term(False), self.read("y"), kind, iterations, lipschitz)
        _save(folder / "start.npy", start)
        return {"scale": scale_of(start)}

    def _build_residual(self, folder: Path) -> dict[str, Any]:
        term = self._term(self.settings.filters)
        _save(folder / "residual.npy", term.gradient(self.read("target"), self.read("y")))
        return {"norm": self._own_lipschitz}

    def _build_fit(self, _: Path) -> dict[str, Any]:
        """The fit is shared by all scans of one geometry; its error on a volume is the scan's."""
        term = self._term(self.settings.filters)

        def build(folder: Path) -> dict[str, Any]:
            fitted = fit_approximation(term, self.settings, self.device)
            fitted.save(folder)
            return {"fit_error_probes": probe_error(fitted, term.normal, term.shape, self.device)}

        shared = self._of_operator("approximation", term.filtered, self.recipe.fit_options)
        facts = shared.ensure(build)
        fitted = _open_approximation(shared.folder)
        return facts | {
            "folder": shared.folder.relative_to(self.recipe.cache).as_posix(),
            "fit_error_volume": relative_error(fitted, term.normal, self.read("target")),
        }
