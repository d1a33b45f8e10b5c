"""The Walnut-CBCT data set, as downloaded."""

import re
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import child, entries
from unrollkit.io.ct.coverage import spread_views
from unrollkit.io.ct.described import DescribedScan
from unrollkit.io.ct.description import Description
from unrollkit.io.ct.frames import StoredViews, image_frames
from unrollkit.io.ct.vectors import read_vectors
from unrollkit.io.images import common_shape, images_in, open_slices
from unrollkit.io.layout import stated_layout, validated
from unrollkit.io.volume import VolumeFile

_TRUTH = "full_AGD_50_"
# The ground truth spans this many mm from its first voxel centre to its last.
_EXTENT = 50.0
# Its 500 steps go with 768 detector columns; a walnut without one keeps that proportion.
_STEPS_PER_COLUMN = 500 / 768


class Walnut(DescribedScan):
    """One orbit with its ground truth; with `views`, only so many evenly spread ones."""

    def __init__(self, path: Path, views: int | None = None) -> None:
        root = path.parent.parent if _is_orbit(path) else path
        orbit = path if _is_orbit(path) else _required(_required(path, "Projections"), "tubeV2")
        table = _required(orbit, "scan_geom_corrected.geom")
        vectors = read_vectors(table)
        # The last file repeats the first angle, and the rows run against the files.
        images = _numbered(orbit, "scan_", len(vectors))[:0:-1]
        if len(images) >= len(vectors):
            raise UnrollkitError(
                f"{table} has {len(vectors)} rows, but {orbit} holds {len(images) + 1} views."
            )
        darks, flats = _numbered(orbit, "di", 1)[:1], _numbered(orbit, "io", 2)[:2]
        shape, (layout, stated) = common_shape([*images, *darks, *flats]), stated_layout(root, None)
        self.truth: VolumeFile | None = None
        if (folder := child(root, "Reconstructions")) and (slices := _numbered(folder, _TRUTH, 0)):
            # It is a cube, which shows when slices are missing at its end.
            self.truth = open_slices(_numbered(folder, _TRUTH, min(common_shape(slices))))
        files = [table, *darks, *flats, *images, *(self.truth.files if self.truth else ()), *stated]
        chosen = spread_views(path, len(images), views)
        stored = StoredViews("Walnut-CBCT", files, image_frames([images[i] for i in chosen], shape))
        stored.flats, stored.darks = image_frames(flats, shape), image_frames(darks, shape)
        volume = self.truth.shape if self.truth else (round(shape[0] * _STEPS_PER_COLUMN) + 1,) * 3
        keys = {"projections": "scan_*", "vectors": table.name, "flats": "io*"}
        keys |= {"values": "intensities", "rotation_axis": "horizontal"}
        grid = {"volume_shape": volume, "voxel_size": _EXTENT / (volume[0] - 1)}
        description = validated(Description, path, {**keys, **grid, "repairs": layout.repairs})
        super().__init__(path, description, stored, None, vectors[chosen])

    @property
    def no_target_reason(self) -> str | None:
        return None if self.truth else f"It has no Reconstructions/{_TRUTH}*.tiff."

    @property
    def notes(self) -> tuple[str, ...]:
        return ()

    def upright(self, images: np.ndarray) -> np.ndarray:
        return super().upright(images[..., ::-1, :])


def is_walnut(folder: Path) -> bool:
    """Whether `folder` is a walnut, or one orbit of a walnut."""
    projections = child(folder, "Projections") if folder.is_dir() else None
    orbits = entries(projections) if projections and projections.is_dir() else []
    return any(_is_orbit(path) for path in (folder, *orbits))


def _is_orbit(path: Path) -> bool:
    return bool(re.fullmatch(r"tubev[0-9]", path.name.lower())) and path.is_dir()


def _required(folder: Path, name: str) -> Path:
    if (path := child(folder, name)) is None:
        raise UnrollkitError(f"{folder / name} is missing; a walnut needs it.")
    return path


def _numbered(folder: Path, prefix: str, least: int) -> list[Path]:
    """The images from number 0 on, without a gap, and at least so many."""
    found: dict[int, Path] = {}
    for path in images_in(folder):
        match = re.fullmatch(rf"{prefix}([0-9]+)\.tiff?", path.name, re.IGNORECASE)
        if match and (twin := found.setdefault(int(match[1]), path)) != path:
            raise UnrollkitError(f"{twin} and {path} carry the same number. Remove one.")
    for number in range(max(least, len(found))):
        if number not in found:
            name = f"{prefix}{number:06d}.tif{'f' * (prefix == _TRUTH)}"
            raise UnrollkitError(f"{folder / name} is missing. Download the walnut again.")
    return [found[number] for number in sorted(found)]
