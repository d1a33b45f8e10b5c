"""Numbered series of grey images: the slices of a volume, or the views of a scan."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import PngImagePlugin

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import (
    check_finite,
    check_size,
    entries,
    natural_key,
    reading,
    sizes,
    stem,
    suffix,
)
from unrollkit.io.tiff import TIFF_SUFFIXES, open_tiff, read_tiff
from unrollkit.io.volume import VolumeFile

IMAGE_SUFFIXES = (*TIFF_SUFFIXES, ".png")
# Up to this many images under another name are strays, such as a preview. More are a series.
STRAYS = 2
_WHOLE, _DECIMAL = r"[0-9]+", r"[0-9]+(?:\.[0-9]+)?"
_MINUS = ("-", "−")


def images_in(folder: Path) -> list[Path]:
    return [path for path in entries(folder) if suffix(path) in IMAGE_SUFFIXES]


def _image_shape(path: Path) -> tuple[int, int]:
    """(rows, columns) of a file that holds one whole image."""
    if suffix(path) in TIFF_SUFFIXES:
        pages, rows, columns = open_tiff(path, rgb=True).shape
        if pages > 1:
            raise UnrollkitError(f"{path} holds {pages} pages, where one image a file is needed.")
        return rows, columns
    with reading(path), PngImagePlugin.PngImageFile(path) as image:
        check_size(path, (image.height, image.width))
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
        by_shape[_image_shape(group[0])] += group
    usual = max(by_shape, key=lambda shape: len(by_shape[shape]))
    for shape, group in by_shape.items():
        _check_shape(group[0], shape, usual)
    return usual


def _check_shape(path: Path, shape: tuple[int, int], usual: tuple[int, int]) -> None:
    if shape != usual:
        raise UnrollkitError(
            f"{path} has size {sizes(shape)}, but the other images have {sizes(usual)}."
        )


def read_image(path: Path, shape: tuple[int, int], is_view: bool = False) -> np.ndarray:
    """One grey float32 image of `shape`. Only a scan's view may hold NaN, or be an RGB TIFF."""
    _check_shape(path, _image_shape(path), shape)
    if suffix(path) in TIFF_SUFFIXES:
        values = read_tiff(path, rgb=is_view)
    else:
        import imagecodecs

        with reading(path), PngImagePlugin.PngImageFile(path) as image:
            is_plain = image.mode != "P" and len(image.getbands()) == 1
            # Pillow would cut 16-bit RGB to 8 bits.
            values = np.asarray(image) if is_plain else imagecodecs.png_decode(path.read_bytes())
    channels = values.reshape(*shape, -1)
    if channels.shape[2] > 2 and (channels[..., 1:3] != channels[..., :1]).any():
        raise UnrollkitError(f"{path} is a colour image. Save it with one grey channel.")
    values = channels[..., 0].astype(np.float32)
    if not is_view:
        check_finite(path, values[None])
    return values


def open_slices(files: list[Path]) -> VolumeFile:
    """The volume that an ordered series of images makes."""
    check_no_gap(files, "slice")
    plane = common_shape(files)
    shape = (len(files), *plane)
    check_size(files[0].parent, shape)

    def load() -> np.ndarray:
        values = np.empty(shape, np.float32)
        for index, path in enumerate(files):
            values[index] = read_image(path, plane)
        return values

    tiff = open_tiff(files[0]) if suffix(files[0]) in TIFF_SUFFIXES else None
    notes, revision = (tiff.notes, tiff.revision) if tiff else ((), 1)
    return VolumeFile("slices", tuple(files), shape, None, load, notes, revision=revision)


def name_pattern(path: Path) -> str:
    """The name without its extension, its numbers and their signs."""
    return re.sub(rf"[-−+]*{_DECIMAL}", "#", path.stem.lower())


def group_by_name(files: Sequence[Path]) -> list[list[Path]]:
    """Files whose names differ only in their numbers, the largest group first."""
    groups: dict[tuple[str, bool], list[Path]] = defaultdict(list)
    for path in files:
        groups[name_pattern(path), suffix(path) in TIFF_SUFFIXES].append(path)
    return sorted(groups.values(), key=len, reverse=True)


def series(files: Sequence[Path]) -> list[Path]:
    """The one series among `files`, in the order of its numbers and without strays."""
    main, *others = group_by_name(files)
    if others and len(others[0]) > min(STRAYS, len(main) - 1):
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
    whole, decimal = _counter(files, _WHOLE), _counter(files, _DECIMAL)
    if decimal is None or len(set(decimal)) < len(files):
        return whole or decimal
    # In scan.1.9 and scan.1.10 the point is no decimal point.
    return whole if whole and _is_even(whole) and not _is_even(decimal) else decimal


def _is_even(numbers: list[float]) -> bool:
    steps = np.diff(sorted(numbers))
    return bool(steps.max() < 1.5 * steps.min())


def _counter(files: Sequence[Path], pattern: str) -> list[float] | None:
    rows = [list(re.finditer(pattern, stem(path))) for path in files]
    if len({len(row) for row in rows}) > 1:
        return None
    columns = [_signed(column) for column in zip(*rows, strict=True)]
    varying = [column for column in columns if len(set(column)) > 1]
    if len(varying) == 1 or varying and len(set(varying[0])) == len(files):
        return varying[0]
    return None


def _signed(column: Sequence[re.Match[str]]) -> list[float]:
    """The numbers at one place in the names. In slice-1 the hyphen is no sign; in z=-1 it is."""
    numbers = [float(match[0]) for match in column]
    before = [match.string[: match.start()].lower() for match in column]
    if all(text.endswith(_MINUS) for text in before):
        if any(text[:-1].endswith(_MINUS) for text in before):  # As in slice--1.
            before = [text[:-1] for text in before]
        else:
            is_position = re.search(r"(?<![a-z])z.$", before[0]) and "." in column[0][0]
            if 0 in numbers or before[0][-2:-1].isalnum() and not is_position:
                return numbers
    return [-n if text.endswith(_MINUS) else n for n, text in zip(numbers, before, strict=True)]
