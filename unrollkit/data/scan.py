"""Measurements together with the operator that explains them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics
    from torch import Tensor


@dataclass(eq=False)
class Scan:
    """One scan, in its file's own units.

    Attributes:
        y: CT line integrals (1, 1, rows, views, cols), or k-space (1, 2, coils, nx, ny, nz).
        physics: The operator A with y ≈ A x.
        target: The ground truth or None: (1, 1, nz, ny, nx) for CT; for fully sampled MRI the
            root sum of squares, (1, 1, nx, ny, nz).
        name: What tables and pictures call the scan.
        voxel_size: Millimetres along the volume's three axes, where known.
        notes: What the reader repaired or estimated, as sentences for the user.
    """

    y: Tensor
    physics: LinearPhysics
    target: Tensor | None = None
    name: str = ""
    voxel_size: tuple[float, float, float] | None = None
    notes: tuple[str, ...] = ()
