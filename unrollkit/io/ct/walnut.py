"""The Walnut-CBCT data set, as downloaded."""

import re
from dataclasses import dataclass
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import child, entries, sizes
from unrollkit.io.ct.coverage import spread_views
from unrollkit.io.ct.frames import image_frames
from unrollkit.io.ct.intensities import Detector
from unrollkit.io.ct.repairs import Projections
from unrollkit.io.ct.vectors import read_vectors
from unrollkit.io.images import common_shape, images_in, open_slices
from unrollkit.io.layout import stated_layout
from unrollkit.io.volume import VolumeFile
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

_ORBIT = "tubeV2"
_GEOMETRY = "scan_geom_corrected.geom"
# The ground truth spans this many mm from its first voxel centre to its last.
_EXTENT = 50.0
# Its 500 steps go with 768 detector columns; a walnut without one keeps that proportion.
_STEPS_PER_COLUMN = 500 / 768


@dataclass(frozen=True)
class Walnut:
    """One walnut whose files have been checked. `view_files[i]` is view i of `geometry`."""

    path: Path
    files: tuple[Path, ...]
    view_files: list[Path]
    geometry: ConeBeamGeometry
    image_shape: tuple[int, int]
    detector: Detector
    truth: VolumeFile | None
    notes: tuple[str, ...] = ()

    @property
    def no_target_reason(self) -> str | None:
        return None if self.truth else "It has no Reconstructions/full_AGD_50_*.tiff."

    @property
    def facts(self) -> dict[str, str]:
        return {
            "Format": "Walnut-CBCT",
            "Beam": f"cone, from the vectors in {self.files[0].parent.name}/{self.files[0].name}",
            "Images": f"{len(self.view_files)} of {sizes(self.image_shape)} pixels",
            "Values": "intensities; 2 flats, 1 dark",
        }

    def read(self, views: int | None) -> Projections:
        chosen = spread_views(self.path, len(self.view_files), views)
        frames = image_frames([self.view_files[i] for i in chosen], self.image_shape)
        # Each image is flipped top to bottom, then transposed.
        scan = self.detector.line_integrals(
            frames, lambda images: images[..., ::-1, :].swapaxes(-1, -2)
        )
        scan.finish(self.geometry.select(chosen), self.detector.repairs)
        return scan


def is_walnut(folder: Path) -> bool:
    """Whether `folder` is a walnut, or one orbit of a walnut."""
    if not folder.is_dir():
        return False
    projections = child(folder, "Projections")
    orbits = entries(projections) if projections and projections.is_dir() else []
    return any(_is_orbit(path) for path in (folder, *orbits))


def _is_orbit(path: Path) -> bool:
    return re.fullmatch(r"tubev[0-9]", path.name.lower()) is not None


def open_walnut(path: Path) -> Walnut:
    root = path.parent.parent if _is_orbit(path) else path
    orbit = path if _is_orbit(path) else _required(_required(path, "Projections"), _ORBIT)
    table = _required(orbit, _GEOMETRY)
    vectors = read_vectors(table)
    scans = _numbered(orbit, "scan_")
    if len(scans) > len(vectors) or len(vectors) < 2:
        raise UnrollkitError(
            f"{table} has {len(vectors)} rows, but {orbit} holds {len(scans)} views. "
            "It needs a row for each."
        )
    # The last file repeats the first angle, and the rows run against the files.
    view_files = _complete(orbit, "scan_", scans, len(vectors))[:0:-1]
    darks = _complete(orbit, "di", _numbered(orbit, "di"), 1)
    flats = _complete(orbit, "io", _numbered(orbit, "io"), 2)
    shape = common_shape([*view_files, *darks, *flats])
    layout, stated = stated_layout(root, None)
    detector = Detector(
        image_frames(darks, shape), image_frames(flats, shape), repairs=layout.repairs
    )
    truth = _open_truth(child(root, "Reconstructions"))
    files = (table, *darks, *flats, *view_files, *(truth.files if truth else ()), *stated)
    volume = truth.shape if truth else (round(shape[0] * _STEPS_PER_COLUMN) + 1,) * 3
    geometry = ConeBeamGeometry(vectors[:-1], shape[::-1], volume, _EXTENT / (volume[0] - 1))
    return Walnut(path, files, view_files, geometry, shape, detector, truth)


def _open_truth(folder: Path | None) -> VolumeFile | None:
    prefix = "full_AGD_50_"
    if folder is None or not (slices := _numbered(folder, prefix)):
        return None
    # The ground truth is a cube, which shows when slices are missing at its end.
    count = max(len(slices), min(common_shape(list(slices.values()))))
    return open_slices(_complete(folder, prefix, slices, count))


def _required(folder: Path, name: str) -> Path:
    path = child(folder, name)
    if path is None:
        raise UnrollkitError(f"{folder / name} is missing; a walnut needs it.")
    return path


def _numbered(folder: Path, prefix: str) -> dict[int, Path]:
    found: dict[int, Path] = {}
    for path in images_in(folder):
        match = re.fullmatch(rf"{prefix}([0-9]+)\.tiff?", path.name, re.IGNORECASE)
        if match and (twin := found.setdefault(int(match[1]), path)) != path:
            raise UnrollkitError(f"{twin} and {path} carry the same number. Remove one.")
    return found


def _complete(folder: Path, prefix: str, found: dict[int, Path], count: int) -> list[Path]:
    """Files 0 to count − 1, none of which may be missing."""
    missing = [number for number in range(count) if number not in found]
    if missing:
        extension = next((path.suffix for path in found.values()), ".tif")
        raise UnrollkitError(
            f"{folder / f'{prefix}{missing[0]:06d}{extension}'} is missing "
            f"({len(missing)} of the {count} {prefix}* files). Download the walnut again."
        )
    return [found[number] for number in range(count)]
