"""Unrolled reconstruction networks for large 3D inverse problems, trained on patches.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.3.0"
__all__ = [
    "Box",
    "CartesianMRI",
    "ConeBeam",
    "ConeBeamGeometry",
    "Model",
    "NonCartesianMRI",
    "NormalApproximation",
    "Reconstruction",
    "Run",
    "Scan",
    "Unrolled",
    "UnrollkitError",
    "evaluate",
    "fit_normal",
    "load",
    "partition",
    "read_scan",
    "read_volume",
    "reconstruct",
    "report",
    "restrict",
    "run_study",
    "train",
]

if TYPE_CHECKING:
    from unrollkit.errors import UnrollkitError
    from unrollkit.io.scan import Scan
    from unrollkit.io.scans import read_scan
    from unrollkit.io.volumes import read_volume
    from unrollkit.models.model import Model, load
    from unrollkit.models.module import Unrolled
    from unrollkit.models.partition import partition
    from unrollkit.models.reconstruct import Reconstruction, reconstruct
    from unrollkit.operators.approximation.fit import fit_normal
    from unrollkit.operators.approximation.normal import NormalApproximation
    from unrollkit.operators.box import Box
    from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
    from unrollkit.operators.cone_beam.physics import ConeBeam
    from unrollkit.operators.mri.cartesian import CartesianMRI
    from unrollkit.operators.mri.noncartesian import NonCartesianMRI
    from unrollkit.operators.restrict import restrict
    from unrollkit.study.api import run_study
    from unrollkit.study.evaluate import evaluate
    from unrollkit.study.report.build import report
    from unrollkit.training.run import Run, train
else:
    # Loaded on first use: torch takes seconds to import, and `unrollkit --help` must not wait.
    _HOMES = {
        "Box": "operators.box",
        "CartesianMRI": "operators.mri.cartesian",
        "ConeBeam": "operators.cone_beam.physics",
        "ConeBeamGeometry": "operators.cone_beam.geometry",
        "Model": "models.model",
        "NonCartesianMRI": "operators.mri.noncartesian",
        "NormalApproximation": "operators.approximation.normal",
        "Reconstruction": "models.reconstruct",
        "Run": "training.run",
        "Scan": "io.scan",
        "Unrolled": "models.module",
        "UnrollkitError": "errors",
        "evaluate": "study.evaluate",
        "fit_normal": "operators.approximation.fit",
        "load": "models.model",
        "partition": "models.partition",
        "read_scan": "io.scans",
        "read_volume": "io.volumes",
        "reconstruct": "models.reconstruct",
        "report": "study.report.build",
        "restrict": "operators.restrict",
        "run_study": "study.api",
        "train": "training.run",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'unrollkit' has no attribute {name!r}")
        return getattr(import_module(f"unrollkit.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
