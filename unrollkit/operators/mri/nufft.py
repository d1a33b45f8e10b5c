"""The non-uniform FFT of FINUFFT, or of cuFINUFFT on a GPU, as a differentiable torch function."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unrollkit.operators.arrays import LinearMap, Operator, as_tensor

#: The relative error asked for, which single precision can still give.
_TOLERANCE = 1e-5
_DENSITY_ITERATIONS = 20


class Nufft:
    """y(k) = Σᵣ x(r) exp(−2πi Σ k·(r − n//2)/n) / √voxels, on the last two or three axes.

    `points` is (samples, 2 or 3), in cycles per field of view.
    """

    def __init__(self, points: np.ndarray, shape: Sequence[int]) -> None:
        self.points, self.shape = points, tuple(shape)
        self._voxels = math.prod(self.shape)

    def transforms(self, device: torch.device) -> tuple[Operator, Operator]:
        """The transform and its adjoint. Each is planned at its first call, and then reused."""
        forward, adjoint = (self._planned(kind, device) for kind in (2, 1))
        return (
            lambda x: LinearMap.apply(x, forward, adjoint),
            lambda y: LinearMap.apply(y, adjoint, forward),
        )

    def kernel(self, weights: np.ndarray) -> np.ndarray:
        """Fᴴ diag(weights) F as a convolution: its kernel on twice the grid, offset zero first."""
        plan = self._plan(1, [2 * n for n in self.shape], eps=_TOLERANCE, modeord=1)
        return plan.execute(weights.astype(np.complex64)) / np.float32(self._voxels)

    @cached_property
    def weights(self) -> np.ndarray:
        """The share of a Cartesian cell that each sample stands for, by Pipe and Menon's iteration.

        The weights stop rising where samples are more than a cell apart, as the capped ramp does.
        """
        grid = [2 * max(n, 8) for n in self.shape]
        options = {"eps": 1e-3, "upsampfac": 2.0, "spreadinterponly": 1}
        radians = self._radians() * (2 * np.divide(self.shape, grid)).astype("f4")[:, None]
        spread, gather = (self._plan(kind, grid, radians, **options) for kind in (1, 2))
        weights = np.ones(len(self.points), np.complex64)
        # What a Cartesian grid of unit weights would read back.
        unit = (spread.execute(weights).real.sum(dtype=float) / len(weights)) ** 2 / 2 ** len(grid)
        for _ in range(_DENSITY_ITERATIONS):
            weights *= np.float32(unit) / gather.execute(spread.execute(weights)).real
        return np.ascontiguousarray(weights.real)

    def _radians(self) -> np.ndarray:
        turns = self.points.T.astype(float) / np.array(self.shape)[:, None]
        return np.ascontiguousarray(2 * np.pi * (turns - np.round(turns)), np.float32)

    def _plan(
        self, kind: int, grid: Sequence[int], radians: np.ndarray | None = None, **options: Any
    ) -> Any:
        options |= {"nthreads": torch.get_num_threads(), "allow_tol_too_small": 1, "showwarn": 0}
        plan = import_module("finufft").Plan(kind, tuple(grid), dtype="complex64", **options)
        plan.setpts(*(self._radians() if radians is None else radians))
        return plan

    def _planned(self, kind: int, device: torch.device) -> Operator:
        """Type 2 is the transform, and type 1 its adjoint."""

        @cache
        def executor() -> Operator:
            if not _has_cufinufft(device):
                on_host = self._plan(kind, self.shape, eps=_TOLERANCE)
                return lambda one: torch.from_numpy(on_host.execute(one.numpy(force=True)))
            plan = import_module("cufinufft").Plan(
                kind, self.shape, eps=_TOLERANCE, dtype="complex64", **_torchs_stream(device)
            )
            plan.setpts(*as_tensor(self._radians(), device))
            return plan.execute

        sides = (self.shape, (len(self.points),))
        given, made = sides if kind == 2 else sides[::-1]

        def transform(x: Tensor) -> Tensor:
            items = x.to(torch.complex64).resolve_conj().reshape(-1, *given).contiguous()
            result = torch.stack([executor()(one) for one in items]).to(x.device)
            return result.view(*x.shape[: -len(given)], *made) / math.sqrt(self._voxels)

        return transform


def _has_cufinufft(device: torch.device) -> bool:
    """Without it, a GPU's tensors go through the host."""
    return device.type == "cuda" and find_spec("cufinufft") is not None


def _torchs_stream(device: torch.device) -> dict[str, int]:
    stream = torch.cuda.current_stream(device)
    return {"gpu_device_id": stream.device.index, "gpu_stream": stream.cuda_stream}
