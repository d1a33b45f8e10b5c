"""Non-Cartesian k-space as two bare arrays, whose axes must be matched with each other."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_finite, check_memory, sizes, suffix
from unrollkit.io.kspace import centred
from unrollkit.io.kspace.arrays import (
    BART_SUFFIXES,
    TRAJECTORY_NAMES,
    load_array,
    matlab_arrays,
    matlab_kspace,
)
from unrollkit.io.kspace.stored import Axes
from unrollkit.io.layout import Layout, how_to_state

_BART_AXES = {1: "sample", 2: "sample", 3: "coil", 13: "slice"}
#: The samples nearest to the centre, on which a pairing is judged.
_JUDGED = 2000

Names = tuple[str | int, ...]


def read_paired(
    path: Path, trajectory: Path | np.ndarray, layout: Layout
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Complex values (coils, slices, samples), their points (samples, 2 or 3), and a note."""
    source = trajectory if isinstance(trajectory, Path) else Path("The trajectory")
    stored = _load_trajectory(source) if isinstance(trajectory, Path) else trajectory
    is_matlab = suffix(path) == ".mat"
    data = matlab_kspace(path, layout.variable, paired=True) if is_matlab else load_array(path)
    check_memory(path, [data.size + stored.size], 24)
    if data.dtype.kind != "c":
        raise UnrollkitError(f"{path} holds {data.dtype} values, and k-space must be complex.")
    check_finite(path, data)
    names: Names | None = layout.axes
    if names is None and suffix(path) in BART_SUFFIXES and len(data) == 1:
        bart = tuple(_BART_AXES.get(axis, "") for axis, side in enumerate(data.shape) if side > 1)
        names = bart if all(bart) else None
    data = np.array(data).squeeze()
    found = [
        (_mismatch(values, points), values, points, named)
        for grid in _coordinates(source, stored)
        for points in [grid.reshape(-1, grid.shape[-1])]
        for values, named in _pairings(path, data, grid.shape[:-1], names)
    ]
    if not found:
        stated = f" with axes: {list(layout.axes)}" if layout.axes else ""
        raise UnrollkitError(
            f"{path} has size {sizes(data.shape)}{stated}, and its trajectory "
            f"{sizes(stored.squeeze().shape)}: they do not hold the same samples."
        )
    (mismatch, values, points, named), *others = sorted(found, key=lambda each: each[0])
    axes = f"[{', '.join(map(str, named))}]"
    if "?" in named or any(o[3] != named and o[0] < 1.5 * mismatch for o in others):
        guess = iter(("coil", "slice", *[0] * data.ndim))
        line = ", ".join(str(next(guess) if name == "?" else name) for name in named)
        raise UnrollkitError(
            f"{path} has size {sizes(data.shape)}, and does not say which axis holds the coils, "
            f"slices, partitions (kz) or samples. {how_to_state(path, f'axes: [{line}]')} "
            "That is a guess."
        )
    return values, points, (f"Its axes are taken as {axes}.",)


def _load_trajectory(path: Path) -> np.ndarray:
    if suffix(path) != ".mat":
        return load_array(path)
    arrays = matlab_arrays(path)
    found = [name for name in arrays if name.lower() in TRAJECTORY_NAMES] or list(arrays)
    if len(found) != 1:
        raise UnrollkitError(f"{path} holds {found[:10]}. Call the trajectory `traj`.")
    return arrays[found[0]]


def _coordinates(path: Path, stored: np.ndarray) -> list[np.ndarray]:
    """Each reading of a trajectory as (..., 2 or 3). BART's is complex with no imaginary part."""
    stored = np.asarray(stored).squeeze()
    if stored.dtype.kind not in "fiuc" or not stored.ndim:
        raise UnrollkitError(f"{path} holds {stored.dtype} values, not a trajectory.")
    check_finite(path, stored)
    if stored.imag.any():
        return [np.stack([stored.real, stored.imag], -1).astype(float)]
    ends = [axis for axis in (-1, 0) if stored.ndim > 1 and stored.shape[axis] in (2, 3)]
    if not ends:
        raise UnrollkitError(
            f"{path} has size {sizes(stored.shape)}. A trajectory has its 2 or 3 coordinates along "
            "its first or last axis, or is complex, as kx + i·ky."
        )
    grids = [np.moveaxis(stored.real, axis, -1).astype(float) for axis in ends]
    moving = ([*map(np.any, np.moveaxis(grid, -1, 0))] for grid in grids)
    return [g[..., m] if sum(m) == 2 else g for g, m in zip(grids, moving, strict=True)]


def _pairings(
    path: Path, data: np.ndarray, grid: tuple[int, ...], stated: Names | None
) -> Iterator[tuple[np.ndarray, Names]]:
    """Each way to find the trajectory's axes in the data, as (coils, slices, samples)."""
    if stated and (len(stated) != data.ndim or not _are_sound(stated, data.shape)):
        raise UnrollkitError(
            f"{path} has size {sizes(data.shape)}, and its layout file says axes: {list(stated)}. "
            "Name every axis longer than 1: sample for those of the trajectory, at most one coil, "
            "at most one of slice, frame and kz, and for any other the index to keep."
        )
    for count in range(1, min(data.ndim, max(2, len(grid))) + 1):
        for order in itertools.permutations(range(data.ndim), count):
            sides = tuple(data.shape[axis] for axis in order)
            flat = 1 in (count, len(grid)) and math.prod(sides) == math.prod(grid)
            rest = "coil" if data.ndim - count == 1 else "?"
            names = stated or tuple("sample" if a in order else rest for a in range(data.ndim))
            if (sides == grid or flat) and {*order} == {*Axes(names).where("sample")}:
                yield _arranged(data, names, order), names


def _are_sound(names: Names, shape: tuple[int, ...]) -> bool:
    where = Axes(names).where
    coils, stacks = where("coil"), where("slice", "frame", "kz")
    kept = [n for n, side in zip(names, shape, strict=True) if isinstance(n, int) and n < side]
    known = len(coils + stacks + where("sample")) + len(kept)
    return len(coils) < 2 and len(stacks) < 2 and known == len(names)


def _arranged(data: np.ndarray, names: Names, order: tuple[int, ...]) -> np.ndarray:
    for axis in Axes(names).where("kz"):
        data = centred(fft.ifft, data, axis)
    data = data[tuple(slice(n, n + 1) if isinstance(n, int) else slice(None) for n in names)]
    coils = Axes(names).where("coil")
    stacks = [axis for axis in range(data.ndim) if axis not in (*coils, *order)]
    samples = math.prod(data.shape[axis] for axis in order)
    count = data.shape[coils[0]] if coils else 1
    return data.transpose(*coils, *stacks, *order).reshape(count, -1, samples)


def _mismatch(values: np.ndarray, points: np.ndarray) -> float:
    """Near the centre, neighbouring samples agree, if each has been given its right place."""
    near = np.argsort(np.linalg.norm(points, axis=1))[: min(_JUDGED, len(points) // 4 + 2)]
    neighbours = near[KDTree(points[near]).query(points[near], 2)[1]]
    own, other = (values[..., neighbours[:, side]].astype(complex) for side in (0, 1))
    return float(np.linalg.norm(own - other) / (np.linalg.norm(own) or 1))
