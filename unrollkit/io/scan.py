"""Measurements together with the operator that explains them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from deepinv.physics import LinearPhysics
    from torch import Tensor


class _OnFirstUse:
    """The target, which may be given as a function that returns it, or why there is none."""

    def __get__(self, scan: Scan | None, owner: type) -> Tensor | None:
        if scan is None:
            return None  # The field's default.
        if callable(vars(scan)["target"]):
            if isinstance(found := vars(scan)["target"](), str):
                scan.notes += (f"{found} There is no ground truth; `target: fdk` forces one.",)
            scan.target = None if isinstance(found, str) else found
        return vars(scan)["target"]

    def __set__(self, scan: Scan, value: Tensor | Callable[[], Tensor | str] | None) -> None:
        vars(scan)["target"] = value


@dataclass(eq=False, repr=False)
class Scan:
    """One scan, as `read_scan` returns it. Its tensors are float32 and on the CPU.

    Attributes:
        y: For CT, line integrals (1, 1, rows, views, cols), which have no unit. For MRI, k-space
            (1, 2, coils, nx, ny, nz) in the file's own units: the channels are the real and
            imaginary parts, x is image space, and the last two axes are centred k-space.
            Non-Cartesian k-space is as `NonCartesianMRI` gives it.
        physics: The operator A with y ≈ A x: a `ConeBeam`, `CartesianMRI` or `NonCartesianMRI`.
        target: The ground truth, or None for a reason that `notes` gives. For CT it is
            (1, 1, nz, ny, nx) in 1/mm, and is reconstructed from all views when first used. For
            MRI it is the root sum of squares, (1, 1, nx, ny, nz).
        name: What tables and pictures call the scan.
        voxel_size: Millimetres along the volume's three axes, where known.
        notes: What the reader assumed, repaired or estimated, as sentences for the user.
        affine: The 4×4 matrix from a voxel's three indices to the scanner's RAS coordinates in mm,
            where the file records them.

    Examples:
        >>> scan = uk.read_scan("scan.yaml", views=30)
        >>> volume = scan.physics.fdk(scan.y)
        >>> volume.shape == scan.target.shape
        True
    """

    y: Tensor
    physics: LinearPhysics
    target: _OnFirstUse = _OnFirstUse()
    name: str = ""
    voxel_size: tuple[float, float, float] | None = None
    notes: tuple[str, ...] = ()
    affine: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Scan(name={self.name!r}, y of shape {tuple(self.y.shape)}, notes={self.notes})"
