"""Joseph's projector and its transpose in Triton: the operator of `joseph.py`, on a GPU.

A lane follows one ray through the planes across its dominant axis. Both directions are one
kernel, which gathers or scatters with the same weights, so they are exact transposes.
"""
# Triton reads a kernel's annotations, and only those of its integers and constants mean anything.
# mypy: allow-untyped-defs, allow-incomplete-defs

import torch
import triton
import triton.language as tl
from torch import Tensor

from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.joseph import ON_THE_PLANE, PREFERENCE

RAYS_AT_ONCE = 128
# The interpreter pays for each program and hardly for its size.
_RAYS_AT_ONCE_INTERPRETED = 2**15
_PREFER_Y, _PREFER_X = tl.constexpr(PREFERENCE[1]), tl.constexpr(PREFERENCE[2])
_ON_THE_PLANE = tl.constexpr(ON_THE_PLANE)


@triton.jit
def _component(view, axis, row, col):
    """The source's coordinate on one axis, and the ray's step along it."""
    step = tl.load(view + 3 + axis) + col * tl.load(view + 6 + axis)
    return tl.load(view + axis), step + row * tl.load(view + 9 + axis)


@triton.jit
def _ordered(along_z, along_y, z, y, x):
    """(z, y, x) as (a, p, q): the ray's dominant axis first."""
    a = tl.where(along_z, z, tl.where(along_y, y, x))
    return a, tl.where(along_z, y, z), tl.where(along_z | along_y, x, y)


@triton.jit
def _narrow(low, high, at_zero, slope, size):
    """Of the planes from `low` to `high`, those on which a coordinate lies within (−1, size)."""
    slope = tl.where(tl.abs(slope) < 1e-20, 1e-20, slope)
    enters, leaves = (-1 - at_zero) / slope, (size - at_zero) / slope
    low = tl.maximum(low, tl.ceil(tl.minimum(enters, leaves)))
    return low, tl.minimum(high, tl.floor(tl.maximum(enters, leaves)))


# Each box has sizes of its own, and none of them may cost a compilation.
@triton.jit(do_not_specialize=["start", "stop", "views", "cols", "nz", "ny", "nx"])
def trace(
    volume,
    projections,
    vectors,
    voxel,
    start: tl.int64,
    stop: tl.int64,
    views: tl.int64,
    cols: tl.int64,
    nz: tl.int64,
    ny: tl.int64,
    nx: tl.int64,
    TRANSPOSE: tl.constexpr,
    RAYS: tl.constexpr,
):
    """Write A `volume` to the flat pixels from `start` to `stop`, or add Aᵀ of them to `volume`.

    A ray is set up in double precision, so that a box and its volume agree on its dominant axis.
    Every offset has 64 bits.
    """
    ray = start + tl.program_id(0).to(tl.int64) * RAYS + tl.arange(0, RAYS)
    real = ray < stop
    view = vectors + ray // cols % views * 12
    row, col = (ray // cols // views).to(tl.float64), (ray % cols).to(tl.float64)
    source_z, dz = _component(view, 0, row, col)
    source_y, dy = _component(view, 1, row, col)
    source_x, dx = _component(view, 2, row, col)

    size_y, size_x = tl.abs(dy) * _PREFER_Y, tl.abs(dx) * _PREFER_X
    along_z, along_y = tl.abs(dz) > tl.maximum(size_y, size_x), size_y > size_x
    one = tl.full((RAYS,), 1, tl.int64)
    source_a, source_p, source_q = _ordered(along_z, along_y, source_z, source_y, source_x)
    da, dp, dq = _ordered(along_z, along_y, dz, dy, dx)
    na, np, nq = _ordered(along_z, along_y, one * nz, one * ny, one * nx)
    stride_a, stride_p, stride_q = _ordered(along_z, along_y, one * ny * nx, one * nx, one)
    slope_p, slope_q = dp / da, dq / da
    p_at_zero, q_at_zero = source_p - source_a * slope_p, source_q - source_a * slope_q
    length = (tl.sqrt(1 + slope_p * slope_p + slope_q * slope_q) * voxel).to(tl.float32)

    behind, last_plane = tl.floor(source_a - _ON_THE_PLANE), (na - 1).to(tl.float64)
    low = tl.where(da > 0, tl.maximum(behind + 1, 0.0), 0.0)
    high = tl.where(da > 0, last_plane, tl.minimum(behind, last_plane))
    low, high = _narrow(low, high, p_at_zero, slope_p, np.to(tl.float64))
    low, high = _narrow(low, high, q_at_zero, slope_q, nq.to(tl.float64))
    hits = real & (low <= high)
    first, last = tl.where(hits, low, 2.0**30).to(tl.int32), tl.where(hits, high, -1.0).to(tl.int32)

    # Counted from a voxel in the middle of the ray, single precision is enough.
    middle = tl.where(hits, tl.floor((low + high) / 2), 0.0)
    p_middle = tl.where(hits, p_at_zero + middle * slope_p, 0.0)
    q_middle = tl.where(hits, q_at_zero + middle * slope_q, 0.0)
    p_base, q_base = tl.floor(p_middle), tl.floor(q_middle)
    p_rest, q_rest = (p_middle - p_base).to(tl.float32), (q_middle - q_base).to(tl.float32)
    p_base, q_base, middle = p_base.to(tl.int32), q_base.to(tl.int32), middle.to(tl.int32)
    slope_p, slope_q = slope_p.to(tl.float32), slope_q.to(tl.float32)
    np, nq = np.to(tl.int32), nq.to(tl.int32)

    if TRANSPOSE:
        value = tl.load(projections + ray, mask=real, other=0.0) * length
    else:
        value = tl.zeros((RAYS,), tl.float32)
    plane, end = tl.min(first, 0), tl.max(last, 0)
    while plane <= end:
        steps = (plane - middle).to(tl.float32)
        p, q = p_rest + steps * slope_p, q_rest + steps * slope_q
        p_floor, q_floor = tl.floor(p), tl.floor(q)
        i, j = p_base + p_floor.to(tl.int32), q_base + q_floor.to(tl.int32)
        cell = volume + (plane * stride_a + i * stride_p + j * stride_q)
        crosses = (first <= plane) & (plane <= last)
        for di in tl.static_range(2):
            in_p = crosses & (i + di >= 0) & (i + di < np)
            weight_p = p - p_floor if di else 1 - (p - p_floor)
            for dj in tl.static_range(2):
                inside = in_p & (j + dj >= 0) & (j + dj < nq)
                weight = weight_p * (q - q_floor if dj else 1 - (q - q_floor))
                corner = cell + (di * stride_p + dj * stride_q)
                if TRANSPOSE:
                    tl.atomic_add(corner, weight * value, mask=inside, sem="relaxed")
                else:
                    value += weight * tl.load(corner, mask=inside, other=0.0)
        plane += 1
    if not TRANSPOSE:
        tl.store(projections + ray, value * length, mask=real)


def triton_project(
    geometry: ConeBeamGeometry,
    vectors: Tensor,
    volume: Tensor,
    projections: Tensor,
    transpose: bool,
    pixels: range,
) -> None:
    """Write A `volume` to these flat `pixels` of `projections`, or add Aᵀ of them to `volume`.

    Both are contiguous float32, and `vectors` is the geometry's `index_vectors` on their device.
    The kernel is queued on torch's current stream.
    """
    rays = RAYS_AT_ONCE
    if not volume.is_cuda:
        rays = min(_RAYS_AT_ONCE_INTERPRETED, triton.next_power_of_2(len(pixels)))
    sizes = pixels.start, pixels.stop, *geometry.projection_shape[1:], *geometry.volume_shape
    with torch.cuda.device_of(volume):
        trace[(triton.cdiv(len(pixels), rays),)](
            volume, projections, vectors, geometry.voxel_size, *sizes, transpose, rays
        )
