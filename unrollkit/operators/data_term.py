"""The data term ½‖A x − y‖², for any linear operator, plain or weighted by W.

W is the ramp filter in CT, and the density weights in non-Cartesian MRI.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box, Shape
from unrollkit.operators.restrict import restrict
from unrollkit.operators.solvers import operator_norm

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics

Operator = Callable[[Tensor], Tensor]


def normal_operator(physics: LinearPhysics, filtered: bool) -> Operator:
    """x ↦ AᵀA x, or AᵀWA x if filtered."""
    if not filtered:
        return physics.A_adjoint_A
    if not hasattr(physics, "filtered_normal"):
        raise UnrollkitError(
            f"filtered needs a ConeBeam or NonCartesianMRI operator, not {type(physics).__name__}."
        )
    return physics.filtered_normal


@dataclass(frozen=True)
class DataTerm:
    """An operator on volumes of `channels` × `volume_shape`, with or without the filter."""

    physics: LinearPhysics
    channels: int
    volume_shape: Shape
    filtered: bool = False

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return (self.channels, *self.volume_shape)

    @property
    def normal(self) -> Operator:
        return normal_operator(self.physics, self.filtered)

    def box_normal(self, box: Box) -> Operator:
        """p ↦ S AᵀA Sᵀ p."""
        part = restrict(self.physics, box, volume_shape=self.volume_shape)
        return normal_operator(part, self.filtered)

    def box_workspace(self, box: Box) -> int:
        """The measurements that `box_normal` forms, where they depend on the box's place."""
        part = restrict(self.physics, box, volume_shape=self.volume_shape)
        return getattr(part, "window_pixels", 0)

    def weighted(self, y: Tensor) -> Tensor:
        """y, or W y."""
        return self.physics.ramp(y) if self.filtered else y

    def back_project(self, y: Tensor) -> Tensor:
        """Aᵀ y, or AᵀW y."""
        return self.physics.A_adjoint(self.weighted(y))

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """Aᵀ(A x − y), or AᵀW(A x − y)."""
        return self.back_project(self.physics.A(x) - y)

    def lipschitz(self, device: torch.device | str) -> float:
        """L, the norm of the whole normal operator. An operator may know a quicker bound."""
        bound = getattr(self.physics, "_norm_bound", lambda *_: None)(self.filtered, device)
        doubles = any(
            each.dtype in (torch.double, torch.cdouble) for each in self.physics.buffers()
        )
        dtype = torch.double if doubles else torch.float32
        norm = bound or operator_norm(self.normal, self.shape, device, dtype)
        if not norm > 0:
            raise UnrollkitError("The operator measures nothing of the volume: check its geometry.")
        return norm
