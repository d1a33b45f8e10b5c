"""TIFF files of one page or many, with the voxel size that ImageJ or OME recorded."""

import logging
import struct
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import (
    Spacing,
    as_spacing,
    check_length,
    check_real,
    check_size,
    reading,
    sizes,
)
from unrollkit.io.volume import VolumeFile

TIFF_SUFFIXES = (".tif", ".tiff")

# tifffile logs damage and reads on. Here damage is an error, with a message of its own.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def open_tiff(path: Path, rgb: bool = False) -> VolumeFile:
    """What a whole TIFF file says of itself. It must be grey, unless `rgb` allows one RGB page."""
    with reading(path), tifffile.TiffFile(path) as tiff:
        shape, first, line = _shape(path, tiff, rgb), tiff.pages.first, _calibration(tiff)
        notes = []
        if line:
            notes.append(f"ImageJ's calibration is applied: {line[0]:g} + {line[1]:g} × stored.")
        elif "c0" in (tiff.imagej_metadata or {}):
            notes.append("ImageJ's calibration is not applied: the values are as stored.")
        packed = first.compression == tifffile.COMPRESSION.LZW or first.predictor > 2
        swapped = packed and tiff.byteorder == ">" and first.bitspersample > 8
        swapped = swapped and first.dtype != np.uint16
        spacing, load = _spacing(tiff), partial(read_tiff, path, rgb)
    revision = 2 if line or swapped else 1
    return VolumeFile("TIFF", (path,), shape, spacing, load, tuple(notes), revision=revision)


def read_tiff(path: Path, rgb: bool = False) -> np.ndarray:
    """The values that the file stands for: (pages, rows, columns), or (rows, columns, channels)."""
    with reading(path), tifffile.TiffFile(path) as tiff:
        shape, line = _shape(path, tiff, rgb), _calibration(tiff)
        if rgb and (first := tiff.pages.first).samplesperpixel > 1 == shape[0]:
            return np.moveaxis(first.asarray(), first.axes.index("S"), -1)
        if len(tiff.series) == 1:
            values = tiff.asarray().reshape(shape)
        else:
            values = np.stack([page.asarray() for page in _full_pages(tiff)]).reshape(shape)
    return values * np.float32(line[1]) + np.float32(line[0]) if line else values


def _calibration(tiff: tifffile.TiffFile) -> tuple[float, float] | None:
    """Offset and slope of ImageJ's straight line, which is how it stores signed 16-bit values."""
    tags = tiff.imagej_metadata or {}
    if tags.get("cf") != 0 or np.dtype(tiff.pages.first.dtype).kind != "u":
        return None
    line = float(tags["c0"]), float(tags["c1"])
    return None if line == (0, 1) else line


def _full_pages(tiff: tifffile.TiffFile) -> list[Any]:
    """Every page but the thumbnails."""
    return [page for page in tiff.pages if not getattr(page, "is_reduced", False)]


def _shape(path: Path, tiff: tifffile.TiffFile, rgb: bool) -> tuple[int, int, int]:
    first = tiff.pages.first
    check_size(path, first.shape)
    check_real(path, np.dtype(first.dtype))
    pages = _full_pages(tiff)
    _check_whole(path, tiff, pages)
    if first.samplesperpixel > 1 and not tiff.is_shaped or first.shape[2:] in ((3,), (4,)):
        if rgb:
            return len(pages), first.imagelength, first.imagewidth
        raise UnrollkitError(f"{path} is a colour image. Save it with one grey channel.")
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
    check_length(path, int(max(ends)))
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
        steps = [float(tags.get("spacing", 1)), y, x]
        units = [tags.get(f"{axis}unit", tags.get("unit", "mm")) for axis in "zyx"]
    return as_spacing(steps, units)
