"""NRRD, through pynrrd, which unlike SimpleITK reads all of its usual encodings."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import as_spacing, check_length, check_size, first_bytes, reading, sizes
from unrollkit.io.volume import VolumeFile, reversed_axes
from unrollkit.io.volumes.payload import MAX_HEADER, check_packed, data_file

_SPATIAL = ("domain", "space", "none", "???")


def open_nrrd(path: Path) -> VolumeFile:
    import nrrd

    with reading(path):
        text = io.BytesIO(first_bytes(path, MAX_HEADER))
        header: Any = nrrd.read_header(text)
        declared = [int(side) for side in header["sizes"]]
        check_size(path, declared, 12)
        shape = reversed_axes(path, declared)
        for side, kind in zip(declared, header.get("kinds", ()), strict=False):
            if side > 1 and kind.lower() not in _SPATIAL:
                raise UnrollkitError(
                    f"{path} has size {sizes(declared)}, with an axis of kind {kind}. "
                    "Save one channel and one time point."
                )
        name = header.get("data file", header.get("datafile"))
        data, start = (data_file(path, name), 0) if name else (path, text.tell())
        needed = math.prod(shape) * _itemsize(header)
        skips = any(value for key, value in header.items() if key.endswith("skip"))
        is_packed = header["encoding"] in ("gzip", "gz", "bzip2", "bz2")
        if is_packed and skips:
            raise UnrollkitError(f"{path} skips into packed values. Save it as a plain .nrrd file.")
        if header["encoding"] == "raw" and not skips:
            check_length(data, start + needed, exact=True)
        steps, units = header.get("spacings", ()), header.get("units", ())
        if "space directions" in header:
            steps = np.linalg.norm(np.array(header["space directions"][:3], float), axis=1)
            units = header.get("space units", ())
        spacing = as_spacing(steps[2::-1], units[2::-1])

    def load() -> np.ndarray:
        if is_packed:
            check_packed(data, start, needed)
        elif header["encoding"] != "raw" and not data.read_bytes()[-1:].isspace():
            raise UnrollkitError(f"{data} may be truncated: its last number ends no line.")
        return nrrd.read(str(path), index_order="C")[0]

    return VolumeFile("NRRD", tuple(dict.fromkeys((path, data))), shape, spacing, load)


def _itemsize(header: Any) -> int:
    """Of the header's type. pynrrd tells only by reading, so it is given one value as text."""
    import nrrd

    one = {"type": header["type"], "dimension": 1, "sizes": np.array([1]), "encoding": "ascii"}
    return nrrd.read_data(one, io.BytesIO(b"0")).itemsize
