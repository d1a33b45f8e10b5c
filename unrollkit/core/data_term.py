"""The data term d(A x, y) = ½‖A x − y‖² of equation 2, for any linear operator."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.core.approximation.normal import NormalApproximation
from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import Operator
from unrollkit.operators.box import Box, Shape, as_shape
from unrollkit.operators.restrict import normal_operator, restrict
from unrollkit.operators.solvers import operator_norm


@dataclass(frozen=True)
class DataTerm:
    """An operator on volumes of `channels` × `volume_shape`, as a solver or a network uses it."""

    physics: LinearPhysics
    channels: int
    volume_shape: Shape
    #: None for the plain term. A number weights it by W: the density weights in non-Cartesian MRI,
    #: and in CT the ramp filter with this cap, which may be infinite.
    ramp: float | None = None
    device: torch.device | str = "cpu"
    #: Whether solvers keep x ≥ 0.
    non_negative: bool = False
    #: H, which a network's data steps take in place of AᵀA. `core.partition` has the two forms.
    approximation: NormalApproximation | None = None
    paper_form: bool = False
    #: L for each ramp, as far as it is known. The terms of one operator share it.
    norms: dict[float | None, float] = field(default_factory=dict)

    @classmethod
    def of(cls, physics: LinearPhysics, y: Tensor) -> DataTerm:
        """The plain term of the operator that measured y, on the device of y."""
        if hasattr(physics, "channels") and hasattr(physics, "volume_shape"):
            channels, shape = physics.channels, physics.volume_shape
        else:
            channels, *sides = physics.A_adjoint(y).shape[1:]
            shape = as_shape(sides, "The operator's volume")
        return cls(physics, channels, shape, None, y.device, getattr(physics, "_positive", False))

    def with_ramp(self, ramp: float | None) -> DataTerm:
        """The exact term with another weighting."""
        return replace(self, ramp=ramp, approximation=None)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return (self.channels, *self.volume_shape)

    @property
    def filtered(self) -> bool:
        return self.ramp is not None

    @cached_property
    def operator(self) -> LinearPhysics:
        """`physics`, with this term's W as its own."""
        capped = self.filtered and hasattr(self.physics, "_with_capped_ramp")
        return self.physics._with_capped_ramp(self.ramp) if capped else self.physics

    @property
    def normal(self) -> Operator:
        """x ↦ AᵀWA x."""
        return normal_operator(self.operator, self.filtered)

    def on(self, box: Box) -> LinearPhysics:
        """Ã = A Sᵀ."""
        return restrict(self.operator, box, self.volume_shape)

    def box_normal(self, box: Box) -> Operator:
        """p ↦ ÃᵀWÃ p."""
        return normal_operator(self.on(box), self.filtered)

    def weighted(self, y: Tensor) -> Tensor:
        """W y."""
        return self.operator.ramp(y) if self.filtered else y

    def back_project(self, y: Tensor) -> Tensor:
        """AᵀW y."""
        return self.physics.A_adjoint(self.weighted(y))

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """AᵀW(A x − y)."""
        return self.back_project(self.physics.A(x) - y)

    @property
    def lipschitz(self) -> float:
        """L, the norm of the whole normal operator. An operator may know a quicker bound."""
        if self.ramp not in self.norms:
            bound = getattr(self.operator, "_norm_bound", lambda *_: None)
            doubles = any(b.dtype in (torch.double, torch.cdouble) for b in self.physics.buffers())
            dtype = torch.double if doubles else torch.float32
            norm = bound(self.filtered, self.device) or operator_norm(
                self.normal, self.shape, self.device, dtype
            )
            if not norm > 0:
                raise UnrollkitError(
                    "The operator measures nothing of the volume: check its geometry."
                )
            self.norms[self.ramp] = norm
        return self.norms[self.ramp]

    def noise(self, x: Tensor, y: Tensor) -> float:
        """The noise in AᵀW y, from what x leaves unexplained. Random signs make that pure noise."""
        residual, generator = self.physics.A(x) - y, torch.Generator().manual_seed(0)
        signs = torch.randint(2, residual.shape, generator=generator, dtype=torch.int8)
        noise = self.back_project(residual * signs.mul_(2).sub_(1).to(residual.device))
        return float(noise.square_().mean().sqrt())
