"""What an operator's norm and the fit of H will cost, from sizes alone. It needs no torch.

Memory counts tensors, as the forecast of training does: not an FFT's or ASTRA's own buffers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

LANCZOS_CALLS = 30
ARNOLDI_CALLS = 120
#: Above this many voxels, the norm of a cone-beam scan comes from smaller problems.
LARGE_VOLUME = 2**23
COARSE_VOXELS = 100**3
#: The height of the band of rows that is kept at full resolution, at the middle of the volume.
BAND_VOXELS = 16

FIT_NORM_CALLS = 16
ERROR_PROBES = 4
#: The evaluations that `fit_serves` makes of its two operators together.
SHARING_CALLS = 2 * (ERROR_PROBES + 1)
#: Probes and responses stay in memory up to this size.
PROBE_BYTES = 2**30
PROBE_BATCH_VALUES = 2**18

_BASIS_BYTES = 2**31


@dataclass(frozen=True)
class Cost:
    #: Evaluations of the normal operator on one whole volume, if no iteration stops early.
    calls: int
    peak_bytes: int


def arnoldi_basis(volume_bytes: int) -> int:
    """How many volumes Arnoldi holds before it starts again."""
    return min(30, max(8, _BASIS_BYTES // volume_bytes))


def default_probes(factors: int, two_sided: bool) -> int:
    return min(128 - FIT_NORM_CALLS, (16 if two_sided else 64) * factors)


def norm_cost(
    shape: Sequence[int], *, pixels: int = 0, filtered: bool = False, matched: bool = True
) -> Cost:
    """The cost of `DataTerm.lipschitz` on volumes of `shape` (channels, nz, ny, nx).

    A large CT scan is taken to have one flat orbit, except in the memory.

    :param pixels: rows × views × cols of a cone-beam scan, and 0 for any other operator.
    :param matched: false for ASTRA.
    """
    voxels, volume = math.prod(shape[1:]), 4 * math.prod(shape)
    calls = LANCZOS_CALLS if matched else ARNOLDI_CALLS
    if pixels and voxels > LARGE_VOLUME:
        calls = math.ceil(calls * min(1, 1.5 * (BAND_VOXELS / shape[1] + COARSE_VOXELS / voxels)))
    held = 3 if matched else 1 + arnoldi_basis(volume)
    return Cost(calls, held * volume + max(3 * volume, _evaluation(volume, pixels, filtered)))


def fit_cost(
    shape: Sequence[int],
    *,
    pixels: int = 0,
    filtered: bool = False,
    matched: bool = True,
    two_sided: bool = False,
    solver: str = "alternating",
    factors: int = 1,
    probes: int | None = None,
    steps: int = 3000,
    batch_size: int = 4,
    **_: object,
) -> Cost:
    """The cost of `fit_normal` with these options. The first four are those of `norm_cost`."""
    volume = 4 * math.prod(shape)
    evaluation = _evaluation(volume, pixels, filtered)
    if solver == "adam":
        # m and λ with their gradients and moments; and for each probe, H's backward pass.
        each = max((7.5 + 3 * factors) * volume, 4 * volume + evaluation)
        return Cost(steps * batch_size, round(5.3 * factors * volume + batch_size * each))
    count = probes or default_probes(factors, two_sided)
    spills = 2 * count * volume > PROBE_BYTES
    batch = min(count, max(1, 4 * PROBE_BATCH_VALUES // volume))
    sweep = (2.5 + 2.5 * factors + 7 * batch) * volume + (0 if spills else 2 * count * volume)
    norm = norm_cost(shape, pixels=pixels, filtered=filtered, matched=matched).peak_bytes
    peak = max(sweep, 1.5 * factors * volume + max(norm, batch * evaluation))
    calls = count + (FIT_NORM_CALLS if matched else ARNOLDI_CALLS)
    return Cost(calls, round(peak))


def _evaluation(volume: int, pixels: int, filtered: bool) -> int:
    """The bytes of one call: its result, and the projections or a coil's images on the way."""
    return volume + 4 * pixels * (3 if filtered else 1) if pixels else 5 * volume
