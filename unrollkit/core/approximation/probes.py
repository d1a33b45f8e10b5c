"""Gaussian probes and the normal operator's responses to them."""

import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import Operator, as_tensor
from unrollkit.operators.cost import PROBE_BATCH_VALUES, PROBE_BYTES
from unrollkit.operators.fourier import to_complex

Pair = tuple[Tensor, Tensor]
#: Each function gives one batch of probes, with their responses.
Batches = list[Callable[[], Pair]]


def gaussian(shape: Sequence[int], key: Sequence[int], device: torch.device | str) -> Tensor:
    """Standard normal values that depend on the numbers in `key` and the kind of device alone."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    generator = torch.Generator(device).manual_seed(seed)
    return torch.randn(tuple(shape), generator=generator, device=device)


@dataclass
class Prober:
    """Numbered batches (x, AᵀA x / gain), complex if `two_sided`."""

    normal: Operator
    shape: tuple[int, ...]
    two_sided: bool
    seed: int
    device: torch.device
    #: The operator's root-mean-square gain on the first batch. Dividing by it keeps the
    #: parameters of a fit near 1 in any units.
    gain: float = 0.0

    def probes(self, index: int, count: int) -> Tensor:
        return self._as_images(self._draw(index, count))

    @torch.no_grad()
    def pair(self, index: int, count: int) -> Pair:
        x = self._draw(index, count)
        response = self.normal(x)
        if response.shape != x.shape:
            raise UnrollkitError(
                f"AᵀA turns volumes of shape {self.shape} into {tuple(response.shape[1:])}: "
                "shape must be the (channels, nz, ny, nx) that the operator acts on"
            )
        peak = float(response.abs().max())
        if not 0 < peak < math.inf:
            raise UnrollkitError(
                f"AᵀA of a random volume has the peak value {peak}, so there is nothing to fit: "
                "check the operator's geometry and arrays"
            )
        self.gain = self.gain or peak * float((response / peak).square().mean().sqrt())
        return self._as_images(x), self._as_images((response / self.gain).float())

    def _draw(self, index: int, count: int) -> Tensor:
        return gaussian((count, *self.shape), (self.seed, index, 1), self.device)

    def _as_images(self, x: Tensor) -> Tensor:
        return to_complex(x) if self.two_sided else x


def probe_set(prober: Prober, count: int, folder: Path) -> Batches:
    """`count` probes with their responses, evaluated once and read many times.

    A set too large for memory draws its probes again from their seeds and keeps the responses
    in `folder`.
    """
    values = math.prod(prober.shape)
    response_bytes, step = 4 * values * count, max(1, PROBE_BATCH_VALUES // values)
    spill = 2 * response_bytes > PROBE_BYTES
    if spill and response_bytes > (free := shutil.disk_usage(folder).free):
        raise UnrollkitError(
            f"The fit needs {response_bytes / 2**30:.1f} GiB in {folder.parent}, which has "
            f"{free / 2**30:.1f} GiB free: set TMPDIR to a larger disk, or use fewer probes"
        )

    def batch(index: int, size: int) -> Callable[[], Pair]:
        pair, file = prober.pair(index, size), folder / f"{index}.npy"
        if not spill:
            return lambda: pair
        np.save(file, pair[1].cpu().numpy())
        return lambda: (prober.probes(index, size), as_tensor(np.load(file), prober.device))

    return [batch(i, min(step, count - start)) for i, start in enumerate(range(0, count, step))]
