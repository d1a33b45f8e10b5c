"""Detector images that are read one at a time, and what a format says about them."""

import fnmatch
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import entries, sizes, suffix
from unrollkit.io.images import IMAGE_SUFFIXES, check_no_gap, common_shape, read_image, series

MAX_VIEWS = 100_000


@dataclass(frozen=True)
class Frames:
    """`read` gives a float32 image of `shape` for each of `names`, which messages use."""

    names: Sequence[Path | str]
    shape: tuple[int, int]
    read: Callable[[], Iterator[np.ndarray]]

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class StoredViews:
    """A scan as its files hold it.

    Attributes:
        keys: what the files state, as the keys of a YAML description.
        aspect: the pitch of the rows over that of the columns.
        missing: why the views cannot be read, if they cannot.
        central_row: the row that the plane of the orbit meets, minus the middle one.
    """

    format: str
    files: tuple[Path, ...]
    views: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    keys: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    aspect: float = 1.0
    missing: str | None = None
    central_row: float = 0.0


def image_frames(files: Sequence[Path], shape: tuple[int, int]) -> Frames:
    return Frames(files, shape, lambda: (read_image(path, shape, is_view=True) for path in files))


def numbered_views(
    path: Path, files: list[Path], shape: tuple[int, int], count: int, what: str, used: int
) -> Frames:
    """The first `used` of the `count` images of `shape` that a scanner's file speaks of."""
    files = series(files)
    check_no_gap(files, "view")
    if len(files) - count not in (0, 1):
        raise UnrollkitError(
            f"{path} gives {count} {what}, but {files[0].parent} holds {len(files)}, "
            f"{files[0].name} to {files[-1].name}."
        )
    if (found := common_shape(files[:used])) != shape:
        raise UnrollkitError(
            f"{path} describes images of {sizes(shape)}, but {files[0].name} has {sizes(found)}."
        )
    return image_frames(files[:used], shape)


def matches(path: Path, key: str, patterns: str | list[str] | None) -> list[Path]:
    """The images that glob patterns name, relative to the scan file."""
    found: list[Path] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns or []:
        relative = Path(pattern.replace("\\", "/")).expanduser()
        files = [path.parent]
        for part in relative.parts:
            files = [match for folder in files for match in _step(folder, part)]
        images = [file for file in files if suffix(file) in IMAGE_SUFFIXES]
        if not images:
            raise UnrollkitError(
                f"{path}: {key} ({pattern!r}) matches no TIFF or PNG image in {path.parent}."
            )
        found += images
    if patterns == []:
        raise UnrollkitError(f"{path}: {key} is an empty list. Name the images.")
    return found


def _step(folder: Path, part: str) -> list[Path]:
    """One level of a glob. Case does not count, and .tif and .tiff are one extension."""
    if not folder.is_dir():
        return []
    if (folder / part).exists():
        return [(folder / part).resolve() if part == ".." else folder / part]

    def plain(name: str) -> str:
        return re.sub(r"\.tiff$", ".tif", name.lower())

    return [path for path in entries(folder) if fnmatch.fnmatchcase(plain(path.name), plain(part))]
