"""Centred Fourier transforms, and complex images as pairs of real channels."""

import torch
from torch import Tensor

PLANE = (-2, -1)


def fft2c(image: Tensor) -> Tensor:
    """The orthonormal FFT over the last two axes, with the origin and DC at index n // 2."""
    shifted = torch.fft.ifftshift(image, dim=PLANE)
    return torch.fft.fftshift(torch.fft.fft2(shifted, norm="ortho"), dim=PLANE)


def ifft2c(kspace: Tensor) -> Tensor:
    """The inverse, and so the adjoint, of `fft2c`."""
    shifted = torch.fft.ifftshift(kspace, dim=PLANE)
    return torch.fft.fftshift(torch.fft.ifft2(shifted, norm="ortho"), dim=PLANE)


def at_least_fp32(x: Tensor) -> Tensor:
    """FFTs have no bf16 kernels, and a network under autocast hands over bf16."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def to_complex(x: Tensor) -> Tensor:
    """(B, 2, ...) real and imaginary channels -> (B, ...) complex."""
    real, imaginary = at_least_fp32(x).unbind(1)
    return torch.complex(real, imaginary)


def to_channels(x: Tensor) -> Tensor:
    """(B, ...) complex -> (B, 2, ...) real and imaginary channels."""
    return torch.stack((x.real, x.imag), dim=1)
