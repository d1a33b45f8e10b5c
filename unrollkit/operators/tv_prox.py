"""The proximal operator of isotropic total variation."""

from functools import partial

import numpy as np
import torch
from numba import njit
from torch import Tensor

from unrollkit.operators.threads import run_in_parts

#: Slices at a time, where a temporary would otherwise take three volumes.
_SLAB = 64
#: ‖∇‖² ≤ 12, and a projected gradient step may be up to twice the inverse of that.
_STEP = 1 / 6.5
_kernel = njit(cache=True, nogil=True, error_model="numpy")


class TvProx:
    """argmin ½‖x − v‖² + weight·TV(x) by projected gradient on the dual, optionally with x ≥ 0.

    deepinv's `TVPrior` has no such constraint. All channels share one gradient norm. Few `steps`
    are needed, as each call goes on from the last. On a CPU, torch's many passes over memory would
    take as long as the projector, so two Numba kernels do the same sums.
    """

    def __init__(self, like: Tensor, weight: float, non_negative: bool, steps: int = 4) -> None:
        self.dual = like.new_zeros((3, *like.shape[1:]))
        self.weight, self.non_negative, self.steps = weight, non_negative, steps
        self.axes = [(axis, axis - 3, like.shape[axis - 3] - 1) for axis in range(3)]
        self.fused = like.is_cpu and like.dtype == torch.float32

    def reweight(self, weight: float) -> None:
        self.dual *= weight / self.weight
        self.weight = weight

    def __call__(self, v: Tensor) -> Tensor:
        v = v[0].contiguous()
        x = torch.empty_like(v)
        for _ in range(self.steps):
            self._ascend(self._primal(v, x))
        return self._primal(v, x)[None]

    def _primal(self, v: Tensor, x: Tensor) -> Tensor:
        if self.fused:
            work = partial(_primal, self.dual.numpy(), v.numpy(), x.numpy(), self.non_negative)
            run_in_parts(work, x.shape[1], x.numel() // 2, _SLAB)
            return x
        torch.sum(self.dual, 0, out=x).add_(v)
        for axis, dim, n in self.axes:
            x.narrow(dim, 1, n).sub_(self.dual[axis].narrow(dim, 0, n))
        return x.clamp_(min=0) if self.non_negative else x

    def _ascend(self, x: Tensor) -> None:
        if self.fused:
            work = partial(_ascend, self.dual.numpy(), x.numpy(), np.float32(self.weight))
            run_in_parts(work, x.shape[1], x.numel() // 2, _SLAB)
            return
        for axis, dim, n in self.axes:
            self.dual[axis].narrow(dim, 0, n).add_(x.diff(dim=dim), alpha=_STEP)
        for slab in self.dual.split(_SLAB, dim=2):
            slab /= slab.square().sum((0, 1)).sqrt_().div_(self.weight).clamp_(min=1)


@_kernel
def _primal(
    dual: np.ndarray, v: np.ndarray, x: np.ndarray, non_negative: bool, part: tuple[int, int]
) -> None:
    channels, _, rows, n = x.shape
    zeros, least = np.zeros(n, np.float32), np.float32(0 if non_negative else -np.inf)
    for c in range(channels):
        for z in range(*part):
            for y in range(rows):
                p, q, r = dual[0, c, z, y], dual[1, c, z, y], dual[2, c, z, y]
                below = dual[0, c, z - 1, y] if z else zeros
                before = dual[1, c, z, y - 1] if y else zeros
                given, out = v[c, z, y], x[c, z, y]
                for i in range(n):
                    out[i] = p[i] + q[i] + r[i] + given[i] - below[i] - before[i]
                for i in range(n - 1):
                    out[i + 1] -= r[i]
                for i in range(n):
                    out[i] = least if out[i] < least else out[i]


@_kernel
def _ascend(dual: np.ndarray, x: np.ndarray, weight: np.float32, part: tuple[int, int]) -> None:
    channels, depth, rows, n = x.shape
    norm, step = np.empty(n, np.float32), np.float32(_STEP)
    for z in range(*part):
        for y in range(rows):
            norm[:] = 0
            for c in range(channels):
                p, q, r = dual[0, c, z, y], dual[1, c, z, y], dual[2, c, z, y]
                here = x[c, z, y]
                above, after = x[c, min(z + 1, depth - 1), y], x[c, z, min(y + 1, rows - 1)]
                for i in range(n - 1):
                    r[i] += step * (here[i + 1] - here[i])
                for i in range(n):
                    p[i] += step * (above[i] - here[i])
                    q[i] += step * (after[i] - here[i])
                    norm[i] += p[i] * p[i] + q[i] * q[i] + r[i] * r[i]
            for i in range(n):
                norm[i] = max(np.sqrt(norm[i]) / weight, np.float32(1))
            for c in range(channels):
                for axis in range(3):
                    for i in range(n):
                        dual[axis, c, z, y, i] /= norm[i]
