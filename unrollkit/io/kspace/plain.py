"""K-space in files that hold one bare array: NumPy's and BART's."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import MAX_SIDE, check_length, child, npy_header
from unrollkit.io.kspace.stored import Axes, StoredKspace, check_kspace_size, in_memory
from unrollkit.io.text import read_text

BART_SUFFIXES = (".cfl", ".hdr")
_BART_AXES = {0: "kx", 1: "ky", 2: "kz", 3: "coil", 10: "frame", 13: "slice"}


def open_npy(path: Path) -> StoredKspace:
    npy_header(path)
    readings = "ky kx", "coil ky kx", "coil kx ky kz"
    convention = "complex (coils, ky, kx) or (coils, kx, ky, kz)"
    return in_memory("NumPy", (path,), np.load(path, mmap_mode="r"), readings, convention)


def bart_array(path: Path, most: int = MAX_SIDE) -> tuple[np.ndarray, tuple[Path, Path]]:
    """The mapped values, with at least four axes, and the two files."""
    data, header = (child(path.parent, path.stem + end) for end in BART_SUFFIXES)
    if data is None or header is None:
        missing = path.with_suffix(".hdr" if data else ".cfl")
        raise UnrollkitError(f"{missing} is missing; BART data is a .cfl file with its .hdr.")
    lines = [line.strip() for line in read_text(header).split("\n") if line.strip()]
    following = dict(zip(lines, lines[1:], strict=False))
    words = following.get("# Dimensions", "").split()
    if not 0 < len(words) <= 32 or not all(word.isdecimal() for word in words):
        raise UnrollkitError(f"{header} needs a line of sizes after '# Dimensions'.")
    shape = tuple(int(word) for word in words)
    check_kspace_size(header, shape, most=most)
    check_length(data, math.prod(shape) * 8, exact=True)
    shape += (1,) * (4 - len(shape))
    return np.memmap(data, "<c8", "r", shape=shape, order="F"), (data, header)


def open_bart(path: Path) -> StoredKspace:
    array, files = bart_array(path)
    shape = array.shape
    is_usual = all(side == 1 or axis in _BART_AXES for axis, side in enumerate(shape))
    usual = (Axes(tuple(_BART_AXES.get(axis, 0) for axis in range(len(shape)))),)
    convention = (
        "(readout, phase 1, phase 2, coils), with frames in dimension 10 or slices in 13; "
        "`bart slice` takes one of any other"
    )
    return replace(in_memory("BART", files, array, (), convention), usual=usual * is_usual)
