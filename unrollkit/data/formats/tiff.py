"""TIFF files of one page or many, with the voxel size that ImageJ or OME recorded."""

import logging
import struct
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from PIL import Image, ImageSequence

from unrollkit.data.formats.checks import check_length, check_real, check_size, reading, sizes
from unrollkit.errors import UnrollkitError

TIFF_SUFFIXES = (".tif", ".tiff")
Spacing = tuple[float, float, float]

_MILLIMETRES = {
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer"), 1e-3),
    **{"nm": 1e-6, "cm": 10.0, "m": 1e3, "meter": 1e3, "inch": 25.4},
}

# tifffile logs damage and reads on. Here damage is an error, with a message of its own.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def tiff_header(path: Path) -> tuple[tuple[int, int, int], Spacing | None]:
    """(pages, rows, columns) and the spacing in mm of a whole, grey TIFF file."""
    with reading(path), tifffile.TiffFile(path) as tiff:
        return _shape(path, tiff), _spacing(tiff)


def read_tiff(path: Path) -> np.ndarray:
    """The values as stored, (pages, rows, columns)."""
    with reading(path), tifffile.TiffFile(path) as tiff:
        shape, first = _shape(path, tiff), tiff.pages.first
        needs_codec = first.compression not in tifffile.TIFF.DECOMPRESSORS or first.predictor > 2
        if needs_codec:  # LZW above all, which Pillow has built in.
            with Image.open(path) as image:
                pages = [np.array(page) for page in ImageSequence.Iterator(image)]
            return np.stack(pages).astype(first.dtype).reshape(shape)
        if len(tiff.series) == 1:
            return tiff.asarray().reshape(shape)
        return np.stack([page.asarray() for page in _full_pages(tiff)]).reshape(shape)


def _full_pages(tiff: tifffile.TiffFile) -> list[Any]:
    """Every page but the thumbnails."""
    return [page for page in tiff.pages if not getattr(page, "is_reduced", False)]


def _shape(path: Path, tiff: tifffile.TiffFile) -> tuple[int, int, int]:
    first = tiff.pages.first
    check_size(path, first.shape)
    check_real(path, np.dtype(first.dtype))
    if first.samplesperpixel > 1 and not tiff.is_shaped or first.shape[2:] in ((3,), (4,)):
        raise UnrollkitError(f"{path} is a colour image. Save it with one grey channel.")
    pages = _full_pages(tiff)
    _check_whole(path, tiff, pages)
    for number, page in enumerate(pages, 1):
        if page.shape != first.shape:
            raise UnrollkitError(
                f"{path}: page {number} has size {sizes(page.shape)}, page 1 {sizes(first.shape)}."
            )
    shape = tiff.series[0].shape if len(tiff.series) == 1 else (len(pages), *first.shape)
    while len(shape) > 3 and 1 in shape:
        axis = len(shape) - 1 if shape[-1] == 1 else shape.index(1)
        shape = shape[:axis] + shape[axis + 1 :]
    if len(shape) == 2 or shape[2:] == (1,) and len(pages) == 1:
        shape = (1, *shape[:2])
    if len(shape) != 3:
        raise UnrollkitError(
            f"{path} has size {sizes(shape)}. Save one channel and one time point: (z, y, x)."
        )
    declared = (tiff.imagej_metadata or {}).get("images", shape[0])
    check_size(path, (max(declared, shape[0]), *shape[1:]))
    if declared > shape[0]:
        raise UnrollkitError(f"{path} is truncated: it holds {shape[0]} of {declared} slices.")
    return shape[0], shape[1], shape[2]


def _check_whole(path: Path, tiff: tifffile.TiffFile, pages: list[Any]) -> None:
    file = tiff.filehandle
    ends = (np.add(page.dataoffsets, page.databytecounts).max() for page in pages)
    check_length(path, file.size, int(max(ends)))
    # The last page that could be read must say that no other follows.
    file.seek(tiff.pages.next_page_offset or 0)
    (following,) = struct.unpack(tiff.tiff.offsetformat, file.read(tiff.tiff.offsetsize))
    if following:
        raise UnrollkitError(f"{path} is truncated or damaged after page {len(pages)}.")


def _spacing(tiff: tifffile.TiffFile) -> Spacing | None:
    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata or "").find(".//{*}Pixels")
        tags = {} if pixels is None else pixels.attrib
        steps = [float(tags.get(f"PhysicalSize{axis}", 0)) for axis in "ZYX"]
        units = [tags.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    else:
        tags = tiff.imagej_metadata or {}
        if "unit" not in tags and "spacing" not in tags:
            return None
        x, y = (1 / dots if dots else 0.0 for dots in tiff.pages.first.resolution)
        steps = [abs(float(tags.get("spacing", 1))), y, x]
        units = [tags.get(f"{axis}unit", tags.get("unit", "mm")) for axis in "zyx"]
    z, y, x = (
        step * _MILLIMETRES.get(str(unit).lower(), 1.0)
        for step, unit in zip(steps, units, strict=True)
    )
    return (z, y, x) if min(z, y, x) > 0 else None
