"""A cuboid of voxels: the selection operator S of the paper."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

from unrollkit.errors import UnrollkitError

if TYPE_CHECKING:
    from torch import Tensor

Shape = tuple[int, int, int]
Array = TypeVar("Array", bound=Any)


def as_shape(
    values: Iterable[int], name: str, least: int = 1, axes: Sequence[str] = "zyx"
) -> tuple[Any, ...]:
    """A whole number for each axis, none below `least`."""
    try:
        shape = tuple(operator.index(value) for value, _ in zip(values, axes, strict=True))
    except (TypeError, ValueError):
        order = ", ".join(axes)
        raise UnrollkitError(f"{name} needs whole numbers ({order}), got {values}") from None
    if min(shape) < least:
        raise UnrollkitError(f"{name} must be at least {least} on every axis, got {shape}")
    return shape


@dataclass(frozen=True)
class Box:
    """The voxels from `origin` (z, y, x) on, `shape` of them along each axis.

    Both count voxels, on the last three axes of a volume.

    Examples:
        >>> box = Box(origin=(4, 0, 8), shape=(8, 16, 16))
        >>> box.crop(torch.zeros(1, 1, 16, 32, 32)).shape
        torch.Size([1, 1, 8, 16, 16])
    """

    origin: Shape
    shape: Shape

    def __post_init__(self) -> None:
        object.__setattr__(self, "origin", as_shape(self.origin, "A box's origin", least=0))
        object.__setattr__(self, "shape", as_shape(self.shape, "A box's shape"))

    @property
    def slices(self) -> tuple[slice, ...]:
        """The box as an index (z, y, x)."""
        return tuple(slice(o, o + n) for o, n in zip(self.origin, self.shape, strict=True))

    def check_inside(self, volume_shape: Sequence[int]) -> None:
        """Raise UnrollkitError if the box reaches outside a volume of this shape."""
        stops = [o + n for o, n in zip(self.origin, self.shape, strict=True)]
        if len(volume_shape) != 3 or any(map(operator.gt, stops, volume_shape)):
            raise UnrollkitError(f"{self} reaches outside a volume of shape {tuple(volume_shape)}")

    def crop(self, volume: Array) -> Array:
        """S x, a view of a tensor or an array: (..., nz, ny, nx) -> (..., *shape)."""
        self.check_inside(volume.shape[-3:])
        return volume[(..., *self.slices)]

    def embed(self, patch: Tensor, volume_shape: Sequence[int]) -> Tensor:
        """Sᵀ p: the patch in a volume of zeros: (..., *shape) -> (..., *volume_shape)."""
        volume = patch.new_zeros((*patch.shape[:-3], *volume_shape))
        self.crop(volume).copy_(patch)
        return volume
