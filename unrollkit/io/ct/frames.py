"""Detector images that are read one at a time, and what a format says about them."""

import fnmatch
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import entries, suffix
from unrollkit.io.images import IMAGE_SUFFIXES, read_image

MAX_VIEWS = 100_000


@dataclass(frozen=True)
class Frames:
    """`read` gives a float32 image of `shape` for each of `names`, which messages use."""

    names: Sequence[Path | str]
    shape: tuple[int, int]
    read: Callable[[], Iterator[np.ndarray]]

    def __len__(self) -> int:
        return len(self.names)


@dataclass
class StoredViews:
    """A scan as its files hold it."""

    format: str
    files: list[Path]
    views: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    #: What the files state, as the keys of a YAML description.
    keys: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: The pitch of the rows over that of the columns.
    aspect: float = 1.0
    #: Why the views cannot be read, if they cannot.
    missing: str | None = None
    #: The row that the plane of the orbit meets, minus the middle one.
    central_row: float = 0.0


def image_frames(files: Sequence[Path], shape: tuple[int, int]) -> Frames:
    return Frames(files, shape, lambda: (read_image(path, shape, is_view=True) for path in files))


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
