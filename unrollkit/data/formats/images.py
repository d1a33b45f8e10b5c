"""Numbered series of grey images: the slices of a volume, or the views of a scan."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import PngImagePlugin

from unrollkit.data.formats.checks import (
    check_finite,
    check_size,
    entries,
    natural_key,
    reading,
    sizes,
    stem,
    suffix,
)
from unrollkit.data.formats.tiff import TIFF_SUFFIXES, read_tiff, tiff_header
from unrollkit.errors import UnrollkitError

IMAGE_SUFFIXES = (*TIFF_SUFFIXES, ".png")
# Up to this many images under another name are strays, such as a preview. More are a series.
_STRAYS = 2


def images_in(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if suffix(path) in IMAGE_SUFFIXES]


def image_shape(path: Path) -> tuple[int, int]:
    """(rows, columns) of a file that holds one whole, grey image."""
    if suffix(path) in TIFF_SUFFIXES:
        (pages, rows, columns), _ = tiff_header(path)
        if pages > 1:
            raise UnrollkitError(f"{path} holds {pages} pages, where one image a file is needed.")
        return rows, columns
    with reading(path), PngImagePlugin.PngImageFile(path) as image:
        check_size(path, (image.height, image.width))
        if image.mode == "P" or len(image.getbands()) > 1:
            raise UnrollkitError(f"{path} is a colour image. Save it with one grey channel.")
        image.verify()
        return image.height, image.width


def common_shape(files: Sequence[Path]) -> tuple[int, int]:
    """The shape that all the images share.

    Of files with one length only the first is opened, which keeps a data set of 70,000 images
    quick to check. `read_image` checks each again.
    """
    by_length: dict[int, list[Path]] = defaultdict(list)
    for path in files:
        with reading(path):
            by_length[path.stat().st_size].append(path)
    by_shape: dict[tuple[int, int], list[Path]] = defaultdict(list)
    for group in by_length.values():
        by_shape[image_shape(group[0])] += group
    usual = max(by_shape, key=lambda shape: len(by_shape[shape]))
    for shape, group in by_shape.items():
        _check_shape(group[0], shape, usual)
    return usual


def _check_shape(path: Path, shape: tuple[int, int], usual: tuple[int, int]) -> None:
    if shape != usual:
        raise UnrollkitError(
            f"{path} has size {sizes(shape)}, but the other images have {sizes(usual)}."
        )


def read_image(path: Path, shape: tuple[int, int]) -> np.ndarray:
    """One finite float32 image, which must have `shape`."""
    _check_shape(path, image_shape(path), shape)
    if suffix(path) in TIFF_SUFFIXES:
        values = read_tiff(path)
    else:
        with reading(path), PngImagePlugin.PngImageFile(path) as image:
            values = np.asarray(image)[None]
    values = values.astype(np.float32)
    check_finite(path, values)
    return values[0]


def group_by_name(files: Sequence[Path]) -> list[list[Path]]:
    """Files whose names differ only in their numbers, the largest group first."""
    groups: dict[tuple[str, bool], list[Path]] = defaultdict(list)
    for path in files:
        pattern = re.sub(r"[0-9]+(\.[0-9]+)?", "#", path.stem.lower())
        groups[pattern, suffix(path) in TIFF_SUFFIXES].append(path)
    return sorted(groups.values(), key=len, reverse=True)


def series(files: Sequence[Path]) -> list[Path]:
    """The one series among `files`, in the order of its numbers and without strays."""
    main, *others = group_by_name(files)
    if others and len(others[0]) > min(_STRAYS, len(main) - 1):
        raise UnrollkitError(
            f"{main[0].parent} holds more than one series of images, such as {main[0].name} and "
            f"{others[0][0].name}. Number the files of one series alike and keep the rest apart."
        )
    numbers = _numbers(main)
    if numbers is None:
        return sorted(main, key=natural_key)
    ordered = sorted(zip(numbers, main, strict=True))
    for (number, path), (following, twin) in zip(ordered, ordered[1:], strict=False):
        if number == following:
            raise UnrollkitError(f"{path} and {twin} carry the same number. Remove one.")
    return [path for _, path in ordered]


def check_no_gap(files: Sequence[Path], what: str) -> None:
    """The numbers of an ordered series must rise in even steps. `what` is "slice" or "view"."""
    numbers = _numbers(files)
    if numbers is None or len(files) < 3:
        return
    steps = np.diff(numbers)
    step = float(np.sort(steps)[(len(steps) - 1) // 2])
    # Angles in names are rounded, so their steps may differ a little.
    for index in np.flatnonzero(steps > 1.5 * step)[:1]:
        raise UnrollkitError(
            f"{files[index].parent}: {what} {numbers[index] + step:g} is missing, between "
            f"{files[index].name} and {files[index + 1].name}."
        )


def _numbers(files: Sequence[Path]) -> list[float] | None:
    """The number in each name that counts the series, or None if no one number does."""
    for pattern in (r"[0-9]+", r"[0-9]+(?:\.[0-9]+)?"):
        rows = [[float(number) for number in re.findall(pattern, stem(path))] for path in files]
        if len({len(row) for row in rows}) > 1:
            continue
        varying = [list(column) for column in zip(*rows, strict=True) if len(set(column)) > 1]
        if len(varying) == 1 or varying and len(set(varying[0])) == len(files):
            return varying[0]
    return None
