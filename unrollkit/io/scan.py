"""Measurements together with the operator that explains them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics
    from torch import Tensor


@dataclass(eq=False)
class Scan:
    """One scan, as `read_scan` returns it. Its tensors are float32 and on the CPU.

    Attributes:
        y: For CT, line integrals (1, 1, rows, views, cols), which have no unit. For MRI, k-space
            (1, 2, coils, nx, ny, nz) in the file's own units: the channels are the real and
            imaginary parts, x is image space, and the last two axes are centred k-space.
            Non-Cartesian k-space is as `NonCartesianMRI` gives it.
        physics: The operator A with y ≈ A x: a `ConeBeam`, `CartesianMRI` or `NonCartesianMRI`.
        target: The ground truth, or None if the scan is too sparse to give one. For CT it is
            (1, 1, nz, ny, nx) in 1/mm; for MRI the root sum of squares, (1, 1, nx, ny, nz).
        name: What tables and pictures call the scan.
        voxel_size: Millimetres along the volume's three axes, where known.
        notes: What the reader assumed, repaired or estimated, as sentences for the user.

    Examples:
        >>> scan = uk.read_scan("scan.yaml", views=30)
        >>> volume = scan.physics.fdk(scan.y)
        >>> volume.shape == scan.target.shape
        True
    """

    y: Tensor
    physics: LinearPhysics
    target: Tensor | None = None
    name: str = ""
    voxel_size: tuple[float, float, float] | None = None
    notes: tuple[str, ...] = ()
