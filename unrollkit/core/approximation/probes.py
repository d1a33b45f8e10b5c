"""Gaussian probes and the normal operator's responses to them."""

import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import Operator
from unrollkit.operators.cost import PROBE_BATCH_VALUES, PROBE_BYTES
from unrollkit.operators.fourier import to_complex

Pair = tuple[Tensor, Tensor]


def gaussian(shape: Sequence[int], key: Sequence[int], device: torch.device | str) -> Tensor:
    """Standard normal values that depend on the numbers in `key` and the kind of device alone."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    generator = torch.Generator(device).manual_seed(seed)
    return torch.randn(tuple(shape), generator=generator, device=device)


class Prober:
    """Numbered batches (x, AᵀA x / gain), complex if `two_sided`.

    `gain` is the operator's root-mean-square gain on the first batch. Dividing by it keeps the
    parameters of a fit near 1 in any units.
    """

    def __init__(
        self,
        normal: Operator,
        shape: Sequence[int],
        two_sided: bool,
        seed: int,
        device: torch.device,
    ) -> None:
        self._normal, self._two_sided, self._seed = normal, two_sided, seed
        self.shape, self.device = tuple(shape), device
        self.gain = 0.0

    def probes(self, index: int, count: int) -> Tensor:
        return self._as_images(self._draw(index, count))

    @torch.no_grad()
    def pair(self, index: int, count: int) -> Pair:
        x = self._draw(index, count)
        response = self._normal(x)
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
        return gaussian((count, *self.shape), (self._seed, index, 1), self.device)

    def _as_images(self, x: Tensor) -> Tensor:
        return to_complex(x) if self._two_sided else x


class ProbeSet:
    """`count` probes with their responses, evaluated once and read many times, batch by batch.

    A set too large for memory draws its probes again from their seeds and keeps the responses
    in `folder`.
    """

    def __init__(self, prober: Prober, count: int, folder: Path) -> None:
        values = math.prod(prober.shape)
        step = max(1, PROBE_BATCH_VALUES // values)
        self.count, self._prober, self._folder = count, prober, folder
        self._counts = [min(step, count - start) for start in range(0, count, step)]
        self._held: list[Pair] = []
        response_bytes = 4 * values * count
        spill = 2 * response_bytes > PROBE_BYTES
        if spill and response_bytes > (free := shutil.disk_usage(folder).free):
            raise UnrollkitError(
                f"The fit needs {response_bytes / 2**30:.1f} GiB in {folder.parent}, which has "
                f"{free / 2**30:.1f} GiB free: set TMPDIR to a larger disk, or use fewer probes"
            )
        for index, size in enumerate(self._counts):
            if spill:
                np.save(folder / f"{index}.npy", prober.pair(index, size)[1].cpu().numpy())
            else:
                self._held.append(prober.pair(index, size))

    def __len__(self) -> int:
        return len(self._counts)

    def __getitem__(self, index: int) -> Pair:
        if self._held:
            return self._held[index]
        x = self._prober.probes(index, self._counts[index])
        return x, torch.from_numpy(np.load(self._folder / f"{index}.npy")).to(x.device)

    def __iter__(self) -> Iterator[Pair]:
        return (self[index] for index in range(len(self)))
