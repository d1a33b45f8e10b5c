"""The ramp filter W."""

from functools import lru_cache

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from unrollkit.operators.kept import on_device

NYQUIST = 0.5
_PIXELS_AT_ONCE = 2**22  # bounds the padded copies that the FFTs make


def ramp(y: Tensor, cap: float = NYQUIST) -> Tensor:
    """Convolve the last axis of (..., rows, views, cols) with the Ram-Lak kernel, zeros outside.

    W is a symmetric, positive definite Toeplitz matrix whose response is min(|f|, cap), with f in
    cycles a pixel. So on a window of the detector it is exactly the matching block of the whole
    detector's W.
    """
    cols = y.shape[-1]
    length, response = _response(cols, cap)
    gain = on_device(response, "gain", response.view, y.device)
    rows_at_once = max(1, _PIXELS_AT_ONCE * y.shape[-3] // max(1, y.numel()))
    parts = [
        torch.fft.irfft(torch.fft.rfft(part, length) * gain, length)[..., :cols].contiguous()
        for part in y.split(rows_at_once, dim=-3)
    ]
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-3)


@lru_cache(maxsize=256)
def _response(cols: int, cap: float) -> tuple[int, np.ndarray]:
    """An FFT length at which `cols` pixels do not wrap round, and the kernel's spectrum."""
    length = 2 * next_fast_len(cols, real=True)
    lag = np.minimum(np.arange(length), length - np.arange(length))
    kernel = cap * (lag == 0) - (cap * np.sinc(cap * lag)) ** 2  # A constant less a triangle.
    return length, np.fft.rfft(kernel).real.astype(np.float32)
