"""Unrolled reconstruction networks for large 3D inverse problems, trained on patches.

The names in `__all__` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use: torch takes seconds to import, and `unrollkit --help` must not wait for it.
_HOMES = {
    "Box": "operators.box",
    "CartesianMRI": "operators.mri.cartesian",
    "ConeBeam": "operators.cone_beam.physics",
    "ConeBeamGeometry": "operators.cone_beam.geometry",
    "UnrollkitError": "errors",
    "fit_normal": "operators.approximation.fit",
    "load": "models.model",
    "read_scan": "data.formats.scans",
    "read_volume": "data.formats.volumes",
    "restrict": "operators.restrict",
    "train": "training.run",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'unrollkit' has no attribute {name!r}")
    return getattr(import_module(f"unrollkit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
