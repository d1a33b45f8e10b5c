"""Circular convolution of a volume that is zero outside a box, at the cost of the box."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from unrollkit.operators.kept import on_device, on_host


def convolve(x: Tensor, spectrum: Tensor, size: Sequence[int]) -> Tensor:
    """F⁻¹ diag(λ) F x over the last `len(size)` axes, x padded with zeros to `size` meanwhile.

    For a real x, `spectrum` is the half that `rfftn` keeps.
    """
    sides = x.shape[-len(size) :]
    if not x.is_complex():
        result = torch.fft.irfftn(torch.fft.rfftn(x, s=size) * spectrum, s=size)
        return result[(..., *(slice(n) for n in sides))]
    if sides == tuple(size):
        return torch.fft.ifftn(torch.fft.fftn(x, s=size) * spectrum, s=size)
    # Axis by axis, so that no FFT runs over lines that are all padding or are cropped away.
    axes = range(-len(size), 0)
    for axis in axes:
        x = torch.fft.fft(x, size[axis], axis)
    x = x.mul_(spectrum)
    for axis in reversed(axes):
        x = torch.fft.ifft(x, dim=axis).narrow(axis, 0, sides[axis])
    return x


class Circulant:
    """A self-adjoint circular convolution, applied to a box of any shape as S C Sᵀ.

    Two voxels of a box of side p are less than p apart, so the kernel can be cut to
    min(2p, n) a side without changing the result (equation 20 of the paper). The box's
    position does not matter.

    :param kernel: (..., nz, ny, nx) with offset zero at index zero; complex for complex images.
        With nz = 1 every slice is convolved by itself, whatever their number.
    """

    def __init__(self, kernel: np.ndarray) -> None:
        self.kernel = kernel
        self._sides = kernel.shape[-3:] if kernel.shape[-3] > 1 else kernel.shape[-2:]

    def __call__(self, patch: Tensor) -> Tensor:
        size = self._size(patch.shape)
        spectrum = partial(on_host, self, size, partial(self._cut_spectrum, patch.shape))
        return convolve(patch, on_device(self, size, spectrum, patch.device), size)

    def cut(self, box: Sequence[int]) -> np.ndarray:
        """The part of the kernel that acts within a box of this shape."""
        if (size := self._size(box)) == self._sides:
            return self.kernel
        offsets = [np.r_[: (k + 1) // 2, -(k // 2) : 0] for k in size]
        return self.kernel[(..., *np.ix_(*offsets))]

    def _size(self, box: Sequence[int]) -> tuple[int, ...]:
        pairs = zip(box[-len(self._sides) :], self._sides, strict=True)
        return tuple(min(2 * p, n) for p, n in pairs)

    def _cut_spectrum(self, box: Sequence[int]) -> np.ndarray:
        size = self._size(box)
        if not any(self.kernel.strides):  # A stand-in that holds no data, and may be of any size.
            last = size[-1] if np.iscomplexobj(self.kernel) else size[-1] // 2 + 1
            return np.broadcast_to(np.float32(0), (*size[:-1], last))
        kernel = self.cut(box)
        transform = scipy.fft.fftn if np.iscomplexobj(kernel) else scipy.fft.rfftn
        spectrum = transform(kernel, axes=range(-len(size), 0))
        return np.ascontiguousarray(spectrum.real, dtype=np.float32)
