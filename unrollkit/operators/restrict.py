"""The operator A Sᵀ of a subproblem, for any linear physics."""

from collections.abc import Sequence
from typing import Any, cast

from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import Operator
from unrollkit.operators.base import Physics, check_linear
from unrollkit.operators.box import Box, Shape, as_shape


class Restriction(Physics):
    """A Sᵀ by padding with zeros: exact, at the cost of the whole operator."""

    def __init__(self, physics: LinearPhysics, box: Box, volume_shape: Sequence[int]) -> None:
        super().__init__()
        box.check_inside(volume_shape)
        self.physics, self.box = physics, box
        self.volume_shape = box.shape
        self._whole_shape = tuple(volume_shape)

    def update_parameters(self, **kwargs: Any) -> None:
        """They are the whole operator's."""
        if given := self._own(kwargs):
            self.physics.update_parameters(**given)

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self.physics.A(self._embed(x), **self._own(kwargs))

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        volume = self.physics.A_adjoint(y, **kwargs)
        if tuple(volume.shape[-3:]) != self._whole_shape:
            raise UnrollkitError(
                f"volume_shape is {self._whole_shape}, but the adjoint of "
                f"{type(self.physics).__name__} gives volumes of {tuple(volume.shape[-3:])}"
            )
        return self.box.crop(volume)

    def A_adjoint_A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self.box.crop(self.physics.A_adjoint_A(self._embed(x), **kwargs))

    def _embed(self, patch: Tensor) -> Tensor:
        if tuple(patch.shape[-3:]) != self.box.shape:
            raise UnrollkitError(
                f"A patch must end in the box's shape {self.box.shape}, got {tuple(patch.shape)}"
            )
        return self.box.embed(patch, self._whole_shape)


def restrict(
    physics: LinearPhysics, box: Box, volume_shape: Sequence[int] | None = None
) -> LinearPhysics:
    """A Sᵀ: `physics` for volumes that are zero outside `box`, (B, C, *box.shape) -> y.

    An operator with a `restrict(box)` method of its own, as all of unrollkit's have,
    supplies the result, whose normal operator then costs only as much as the box. Any other
    is applied to the zero-padded patch, and needs `volume_shape` (nz, ny, nx).

    The result has the scale and the units of `physics`. Its measurements have the whole scan's
    shape, and its `A_adjoint_A` is S AᵀA Sᵀ.

    Examples:
        >>> maps = torch.ones(4, 8, 32, 24, dtype=torch.cfloat)
        >>> mri = CartesianMRI(torch.rand(32, 24) < 0.3, maps)
        >>> part = restrict(mri, Box(origin=(0, 8, 8), shape=(4, 16, 8)))
        >>> part.A_adjoint_A(torch.ones(1, 2, 4, 16, 8)).shape
        torch.Size([1, 2, 4, 16, 8])
    """
    check_linear(physics)
    name, own = type(physics).__name__, getattr(physics, "volume_shape", None)
    if own is None and volume_shape is None:
        raise UnrollkitError(f"{name} does not state its size: pass volume_shape=(nz, ny, nx).")
    shape = as_shape(cast(Shape, volume_shape) if own is None else own, "volume_shape")
    if volume_shape is not None and tuple(volume_shape) != shape:
        raise UnrollkitError(f"volume_shape is {tuple(volume_shape)}, but {name} acts on {shape}")
    if hasattr(physics, "restrict"):
        return physics.restrict(box)
    return Restriction(physics, box, shape)


def normal_operator(physics: LinearPhysics, filtered: bool) -> Operator:
    """x ↦ AᵀA x, or AᵀWA x if filtered."""
    if not filtered:
        return physics.A_adjoint_A
    if not hasattr(physics, "filtered_normal"):
        raise UnrollkitError(
            f"filtered needs a ConeBeam or NonCartesianMRI operator, not {type(physics).__name__}."
        )
    return physics.filtered_normal
