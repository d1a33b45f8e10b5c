"""Numba kernels of Joseph's projector and its transpose.

A ray is sampled where it crosses each plane of voxels across its dominant axis. The kernels turn
the usual loops inside out: they take one plane at a time and visit the detector rows that see it.
The plane then stays in the cache, the arithmetic vectorises along a row, and in the transpose
every plane has one writer. A plane is held as *cells*, each with the four voxels at its corners
side by side, so that a bilinear sample is one 16-byte load.

Both directions take their weights from `_trace`, which makes them exact transposes.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

# The helpers allocate nothing, so they can do without reference counting (_nrt).
_helper = njit(fastmath=True, error_model="numpy", forceinline=True, _nrt=False)

# Rays at exactly 45° are common, and rounding must not decide their dominant axis: it rounds
# differently for a box than for its volume. These factors move the ties to angles nobody uses.
PREFERENCE = (1.0, 1.0 + math.e * 1e-8, 1.0 + math.pi * 2e-8)
# A source may lie on a plane. Within this many voxels, the plane counts as lying above it.
ON_THE_PLANE = 1e-7
_LANES = 8
_CACHED_AREA = 2**15
_FOUR = ir.VectorType(ir.FloatType(), 4)
_INT = ir.IntType(32)


def _four_floats(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    """A pointer to one row of a contiguous float32 array of shape (n, 4)."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _FOUR.as_pointer()), [row])


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, 4), order))


@intrinsic
def _dot4(_: Any, a: Any, i: Any, b: Any, j: Any) -> Any:
    """a[i] @ b[j] in vector instructions, which Numba does not find by itself."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = builder.load(_four_floats(context, builder, a, *args[:2]), align=4)
        right = builder.load(_four_floats(context, builder, b, *args[2:]), align=4)
        total = builder.fmul(left, right)
        total = builder.fadd(total, _shuffle(builder, total, [2, 3, 2, 3]))
        total = builder.fadd(total, _shuffle(builder, total, [1, 1, 3, 3]))
        return builder.extract_element(total, _INT(0))

    return types.float32(a, types.intp, b, types.intp), emit


@intrinsic
def _add4(_: Any, a: Any, i: Any, b: Any, j: Any, factor: Any) -> Any:
    """a[i] += b[j] * factor in vector instructions."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = _four_floats(context, builder, a, *args[:2])
        term = builder.load(_four_floats(context, builder, b, *args[2:4]), align=4)
        scale = _shuffle(builder, builder.insert_element(_FOUR(None), args[4], _INT(0)), [0] * 4)
        total = builder.fadd(builder.load(target, align=4), builder.fmul(term, scale))
        builder.store(total, target, align=4)
        return context.get_dummy_value()

    return types.void(a, types.intp, b, types.intp, types.float32), emit


@_helper
def _aim(view: Any, plane: int, shape: Any, preference: Any, forms: Any, edges: Any) -> None:
    """Describe how the rays of one view, with its axes in the order (a, p, q), meet a plane.

    `forms` gets five affine functions of the pixel, as coefficients of (1, col, row): the ray's
    direction (towards the plane, p, q), then the numerators, over the first, of its position in
    cells. `edges` gets the polygon of pixels whose rays have a as their dominant axis and hit a
    cell: for each side, the first column and then the end column as affine functions of the row.
    """
    distance = plane - view[0, 0]
    sense = 1.0 if distance > -ON_THE_PLANE else -1.0
    for i in range(3):
        forms[0, i] = sense * view[1 + i, 0]
        for axis in range(1, 3):
            forms[axis, i] = view[1 + i, axis]
            forms[2 + axis, i] = (view[0, axis] + 1) * forms[0, i] + abs(distance) * forms[axis, i]
    for side in range(8):
        axis = 1 + side % 2
        if side < 4:
            form, mine = axis, preference[0]
            other = preference[axis] if side < 2 else -preference[axis]
        elif side < 6:
            form, mine, other = 2 + axis, 0.0, 1.0
        else:
            form, mine, other = 2 + axis, shape[axis] + 1.0, -1.0
        # Inside is where mine * forms[0] + other * forms[form] is positive.
        per_col = mine * forms[0, 1] + other * forms[form, 1]
        per_col = per_col if abs(per_col) > 1e-30 else 1e-30
        used = 0 if per_col > 0 else 2
        edges[used, side] = -(mine * forms[0, 0] + other * forms[form, 0]) / per_col
        edges[used + 1, side] = -(mine * forms[0, 2] + other * forms[form, 2]) / per_col
        edges[2 - used, side] = 1e30 if per_col > 0 else -1e30
        edges[3 - used, side] = 0.0


@_helper
def _span(edges: Any, row: int, cols: int) -> tuple[int, int]:
    """The first column of a row inside the polygon, and how many follow."""
    start, stop = 0.0, float(cols)
    for side in range(8):
        start = max(start, edges[0, side] + edges[1, side] * row)
        stop = min(stop, edges[2, side] + edges[3, side] * row)
    if stop <= start:
        return 0, 0
    return math.ceil(start), math.ceil(stop) - math.ceil(start)


@_helper
def _along(forms: Any, form: int, row: int, col: int) -> Any:
    """A form's value at a pixel and its step. Rebased in double, single precision is enough."""
    value = forms[form, 0] + forms[form, 1] * col + forms[form, 2] * row
    return np.float32(value), np.float32(forms[form, 1])


@_helper
def _trace(
    forms: Any, row: int, col: int, count: int, shape: Any, voxel: Any, hits: Any, weights: Any
) -> None:
    """For `count` rays from a pixel on: the cell that each hits, and its corners' weights."""
    a0, a1 = _along(forms, 0, row, col)
    b0, b1 = _along(forms, 1, row, col)
    c0, c1 = _along(forms, 2, row, col)
    p0, p1 = _along(forms, 3, row, col)
    q0, q1 = _along(forms, 4, row, col)
    zero, last_p, last_q = np.float32(0), np.float32(shape[1]), np.float32(shape[2])
    width = np.int32(shape[2] + 1)
    # Whole vectors are faster than a scalar remainder. The surplus is never read.
    for j in range((count + _LANES - 1) // _LANES * _LANES):
        t = np.float32(np.int32(j))
        a, b, c = a0 + a1 * t, b0 + b1 * t, c0 + c1 * t
        inverse = np.float32(1) / a
        length = voxel * np.sqrt(a * a + b * b + c * c) * inverse
        p, q = (p0 + p1 * t) * inverse, (q0 + q1 * t) * inverse
        cell_p, cell_q = min(max(np.floor(p), zero), last_p), min(max(np.floor(q), zero), last_q)
        hits[j] = np.int32(cell_p) * width + np.int32(cell_q)
        far = (p - cell_p) * length
        near = length - far
        weights[j, 0] = near - near * (q - cell_q)
        weights[j, 1] = near * (q - cell_q)
        weights[j, 2] = far - far * (q - cell_q)
        weights[j, 3] = far * (q - cell_q)


@_helper
def _fill(cells: Any, p: int, volume: Any, offset: int, shape: Any, strides: Any) -> None:
    """Write row p of a plane's cells. Cell (p, q) lies between voxels (p-1, q-1) and (p, q)."""
    first = p * (shape[2] + 1)
    for half in range(2):
        inside = 0 <= p - 1 + half < shape[1]
        start = offset + (p - 1 + half) * strides[1]
        before = np.float32(0)
        for q in range(shape[2] + 1):
            value = np.float32(0)
            if inside and q < shape[2]:
                value = volume[np.uintp(start + q * strides[2])]
            cells[np.uintp(first + q), 2 * half] = before
            cells[np.uintp(first + q), 2 * half + 1] = value
            before = value


@_helper
def _fold(cells: Any, volume: Any, offset: int, shape: Any, strides: Any) -> None:
    """The transpose of `_fill`, for a whole plane."""
    for p in range(shape[1]):
        for q in range(shape[2]):
            near = p * (shape[2] + 1) + q
            far = near + shape[2] + 1
            volume[np.uintp(offset + p * strides[1] + q * strides[2])] += (
                cells[np.uintp(near), 3] + cells[np.uintp(near + 1), 2]
            ) + (cells[np.uintp(far), 1] + cells[np.uintp(far + 1), 0])


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def sweep(
    volume: np.ndarray,
    projections: np.ndarray,
    vectors: np.ndarray,
    order: tuple[int, int, int],
    shape: tuple[int, int, int],
    strides: tuple[int, int, int],
    voxel: np.float32,
    planes: tuple[int, int],
    rows: tuple[int, int],
    transpose: bool,
) -> None:
    """Add the part of A, or Aᵀ, that joins a range of planes to a range of detector rows.

    `volume` is flat and `projections` is (rows, views, cols). The planes lie across axis
    `order[0]`; `vectors` (the geometry's `index_vectors`), `shape` and `strides` are in `order`.
    """
    _, views, cols = projections.shape
    width = shape[2] + 1
    preference = (PREFERENCE[order[0]], PREFERENCE[order[1]], PREFERENCE[order[2]])
    forms, edges = np.empty((5, 3), np.float64), np.empty((4, 8), np.float64)
    cells = np.empty(((shape[1] + 1) * width, 4), np.float32)
    hits, weights = np.empty((cols + _LANES,), np.uint32), np.empty((cols + _LANES, 4), np.float32)
    filled = np.empty((shape[1] + 1,), np.uint32)
    # Planes across x share their cache lines, so large ones are added to the volume together.
    area = shape[1] * shape[2]
    stacked = transpose and strides[0] == 1 and area > _CACHED_AREA
    stack = np.zeros(area * (planes[1] - planes[0]) * stacked, np.float32)
    for plane in range(planes[0], planes[1]):
        offset = plane * strides[0]
        seen = False
        for view in range(views):
            _aim(vectors[view], plane, shape, preference, forms, edges)
            for row in range(rows[0], rows[1]):
                col, count = _span(edges, row, cols)
                if count == 0:
                    continue
                _trace(forms, row, col, count, shape, voxel, hits, weights)
                if transpose:
                    if not seen:
                        cells[:] = 0
                    for j in range(count):
                        _add4(cells, hits[j], weights, j, projections[row, view, np.uintp(col + j)])
                else:
                    if not seen:
                        filled[:] = 0
                    # Fill only the cells near these rays: other threads have other rows.
                    ends = hits[0] // width, hits[count - 1] // width
                    for p in range(max(min(ends) - 1, 0), min(max(ends) + 1, shape[1]) + 1):
                        if not filled[p]:
                            _fill(cells, p, volume, offset, shape, strides)
                            filled[p] = 1
                    for j in range(count):
                        sample = _dot4(cells, hits[j], weights, j)
                        projections[row, view, np.uintp(col + j)] += sample
                seen = True
        if stacked and seen:
            _fold(cells, stack, (plane - planes[0]) * area, shape, (area, shape[2], 1))
        elif transpose and seen:
            _fold(cells, volume, offset, shape, strides)
    for i in range(area * stacked):
        for j in range(planes[1] - planes[0]):
            volume[np.uintp(i * shape[0] + planes[0] + j)] += stack[np.uintp(j * area + i)]
