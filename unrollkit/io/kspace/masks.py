"""The mask files of the Calgary-Campinas challenge."""

import re
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import existing, npy_header, reading, sizes

MASK_NAME = re.compile(r"R([0-9]+)_([0-9]+)x([0-9]+)\.npy", re.IGNORECASE)


def find_masks(path: Path | str) -> dict[tuple[int, int, int], Path]:
    """Calgary mask files such as R5_218x170.npy, by (rate, ny, nz).

    They may lie in the data folder or beside it, directly or in a folder whose name holds "mask"
    or "sampling". The nearest wins.
    """
    path = existing(path)
    folder = path if path.is_dir() else path.parent
    found: dict[tuple[int, int, int], Path] = {}
    for place in (folder, folder.parent):
        inner = [p for p in place.glob("*/") if re.search("mask|sampling", p.name.lower())]
        for file in (file for each in (place, *sorted(inner)) for file in sorted(each.glob("*"))):
            if match := MASK_NAME.fullmatch(file.name):
                found.setdefault((int(match[1]), int(match[2]), int(match[3])), file)
    return found


def read_masks(path: Path | str) -> np.ndarray:
    """The centred masks of one file, as bool (count, ny, nz)."""
    path = existing(path)
    shape, _ = npy_header(path)
    with reading(path):
        masks = np.load(path)
    if len(shape) not in (2, 3) or not np.isin(masks, (0, 1)).all():
        raise UnrollkitError(f"{path} must hold masks of 0 and 1, as (count, ny, nz).")
    named = MASK_NAME.fullmatch(path.name)
    if named and shape[-2:] != (int(named[2]), int(named[3])):
        raise UnrollkitError(f"{path} holds masks of size {sizes(shape[-2:])}, unlike its name.")
    return masks.astype(bool).reshape(-1, *shape[-2:])
