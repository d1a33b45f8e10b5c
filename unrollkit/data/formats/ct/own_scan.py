"""A user's own cone-beam scan: images, and a YAML file that describes them."""

import fnmatch
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unrollkit.data.formats.checks import check_size, entries, suffix
from unrollkit.data.formats.ct.alignment import Alignment, align
from unrollkit.data.formats.ct.description import AngleSteps, Description, read_description
from unrollkit.data.formats.ct.intensities import Detector
from unrollkit.data.formats.ct.projections import Projections
from unrollkit.data.formats.ct.vectors import check_vectors, read_vectors
from unrollkit.data.formats.images import IMAGE_SUFFIXES, check_no_gap, common_shape, series
from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

# A full turn with this many views, or with one for each detector column, counts as dense.
DENSE_VIEWS = 100


@dataclass(frozen=True)
class OwnScan:
    """A scan whose description and image headers have been checked.

    `vectors` are for unbinned images turned so that the axis is vertical, before any axis offset.
    """

    path: Path
    description: Description
    files: tuple[Path, ...]
    view_files: list[Path]
    detector: Detector
    angles: np.ndarray | None
    vectors: np.ndarray
    notes: tuple[str, ...]

    @property
    def image_shape(self) -> tuple[int, int]:
        """Unbinned pixels along the rotation axis and across it."""
        rows, columns = self.detector.shape
        upright = self.description.rotation_axis == "vertical"
        return (rows, columns) if upright else (columns, rows)

    @property
    def is_dense(self) -> bool:
        """Whether the scan's own FDK reconstruction is good enough to be its ground truth."""
        needed = min(DENSE_VIEWS, self.image_shape[1] // self.detector.bin)
        return len(self.view_files) >= needed and _covered_degrees(self.vectors) > 350

    @property
    def has_target(self) -> bool:
        return self.is_dense

    @property
    def no_target_reason(self) -> str | None:
        return None if self.is_dense else "Its views are too few, or cover less than a full turn."

    @property
    def facts(self) -> dict[str, str]:
        return {"Format": "images with a YAML description"}

    def grid(self) -> tuple[tuple[int, int, int], float]:
        """Volume shape and voxel size: by default, the binned detector as seen at the axis."""
        source, centre, u, v = np.split(self.vectors, 4, axis=1)
        shrink = np.mean(_length(source[:, :2]) / _length((centre - source)[:, :2]))
        rows, columns = (side // self.detector.bin for side in self.image_shape)
        pitch_u, pitch_v = (_length(w).mean() * shrink * self.detector.bin for w in (u, v))
        shape, voxel = self.description.volume_shape, self.description.voxel_size
        voxel = voxel or float(pitch_u * (columns / max(shape[1:]) if shape else 1))
        side = round(columns * pitch_u / voxel)
        return shape or (round(rows * pitch_v / voxel), side, side), voxel

    @property
    def geometry(self) -> ConeBeamGeometry:
        """Of all views, before the axis is placed: enough to know every size."""
        return self._binned(self.vectors, offset=0.0)

    def read(self) -> Projections:
        images, notes = self.detector.line_integrals(self.view_files)
        upright = self.description.rotation_axis == "vertical"
        values = np.ascontiguousarray(images.transpose((1, 0, 2) if upright else (2, 0, 1)))
        vectors, offset = self.vectors, 0.0
        if self.angles is not None:
            axis, found = self._axis(values, self.angles)
            vectors = _circle(self.description, -self.angles if axis.reverse else self.angles)
            cos, sin = np.cos(np.radians(axis.tilt)), np.sin(np.radians(axis.tilt))
            u, v = vectors[:, 6:9], vectors[:, 9:]
            vectors[:, 6:], offset = np.hstack([cos * u + sin * v, cos * v - sin * u]), axis.offset
            notes += found
        return Projections(values, self._binned(vectors, offset), (*self.notes, *notes))

    def _binned(self, vectors: np.ndarray, offset: float) -> ConeBeamGeometry:
        # Binning drops the last pixels, which moves the middle of the detector.
        cut_rows, cut_columns = (side % self.detector.bin / 2 for side in self.image_shape)
        vectors = vectors.copy()
        vectors[:, 3:6] -= (offset + cut_columns) * vectors[:, 6:9] + cut_rows * vectors[:, 9:]
        vectors[:, 6:] *= self.detector.bin
        rows, columns = (side // self.detector.bin for side in self.image_shape)
        return ConeBeamGeometry(vectors, (rows, columns), *self.grid())

    def _axis(self, values: np.ndarray, angles: np.ndarray) -> tuple[Alignment, list[str]]:
        """The axis as given or as found, in unbinned pixels, with notes on it."""
        given, binning = self.description, self.detector.bin
        source, centre, u, _ = np.split(self.vectors[0], 4)
        found = align(values, angles, _length(centre - source) / _length(u) / binning)
        opposite = "The views agree better if the scan turns the other way"
        if given.axis_offset != "auto":
            advice = f"{opposite}. If edges are blurred, negate the angles in {self.path.name}."
            axis = Alignment(given.axis_offset, given.axis_tilt, reverse=False)
            return axis, [advice] if found and found.reverse else []
        if found is None:
            raise UnrollkitError(
                f"{self.path}: axis_offset: auto found no offset at which opposite views agree. "
                "Check rotation_axis and angles, or give the offset in pixels."
            )
        width = self.image_shape[1]
        offset = found.offset * binning - width % binning / 2
        line = "column" if given.rotation_axis == "vertical" else "row"
        notes = [
            f"axis_offset: auto found {offset:+.2f} pixels ({line} {(width - 1) / 2 + offset:.2f} "
            f"in the middle of the image) and an axis_tilt of {found.tilt:.2f}°."
        ]
        if found.reverse:
            notes.append(f"{opposite}, so the angles were negated.")
        return Alignment(offset, found.tilt, found.reverse), notes


def open_own_scan(path: Path) -> OwnScan:
    description = read_description(path)
    flats, darks = (_matches(path, key, getattr(description, key)) for key in ("flats", "darks"))
    matched = _matches(path, "projections", description.projections)
    matched = [file for file in matched if file not in flats and file not in darks]
    if len(matched) < 2:
        raise UnrollkitError(f"{path}: projections must match one image a view, and at least two.")
    views = series(matched)
    notes = [f"{file.name} is not of the series of views." for file in set(matched) - set(views)]
    shape = common_shape([*views, *flats, *darks])
    if description.bin * 2 > min(shape):
        raise UnrollkitError(f"{path}: bin must be 1 to {min(shape) // 2}, not {description.bin}.")

    angles, tables = None, []
    if isinstance(description.angles, AngleSteps):
        check_no_gap(views, "view")
        angles = description.angles.start + description.angles.step * np.arange(len(views))
    elif description.angles is not None:
        angles = np.array(description.angles)
        _check_count(path, "angles", len(angles), views)
    if angles is not None:
        vectors = _circle(description, angles)
    else:
        if isinstance(description.vectors, str):
            tables = [path.parent / description.vectors.replace("\\", "/")]
        vectors = read_vectors(tables[0]) if tables else np.array(description.vectors)
        _check_count(path, "vectors", len(vectors), views)
        vectors = _upright(path, description, check_vectors(path, vectors))
    if (covered := _covered_degrees(vectors)) < 359.5:
        notes.append(f"The {len(views)} views cover {covered:.4g}°, not a full turn.")

    detector = Detector(shape, darks, flats, description.air, description.bin)
    files = (path, *tables, *darks, *flats, *views)
    scan = OwnScan(path, description, files, views, detector, angles, vectors, tuple(sorted(notes)))
    check_size(path, scan.grid()[0])
    return scan


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _covered_degrees(vectors: np.ndarray) -> float:
    """The arc of the source, counting one usual step for the last view."""
    turn = np.sort(np.degrees(np.arctan2(vectors[:, 1], vectors[:, 0])))
    gaps = np.sort(np.diff(turn, append=turn[0] + 360))
    return float(360 - gaps[-1] + gaps[-2])


def _circle(description: Description, angles: np.ndarray) -> np.ndarray:
    lengths = description.model_dump(include={"source_to_axis", "source_to_detector", "pixel_size"})
    # The vectors do not depend on the sizes, so the smallest will do.
    orbit = ConeBeamGeometry.circular(
        angles, detector_shape=(1, 1), volume_shape=(1, 1, 1), voxel_size=1e-6, **lengths
    )
    return np.array(orbit.vectors)


def _upright(path: Path, description: Description, vectors: np.ndarray) -> np.ndarray:
    """The user's vectors, checked against the other keys, for images with a vertical axis."""
    source, centre, u, v = np.split(vectors, 4, axis=1)
    if description.rotation_axis == "horizontal":
        u, v = v, u
    if np.mean(np.abs(u[:, 2]) / _length(u)) > np.mean(np.abs(v[:, 2]) / _length(v)):
        raise UnrollkitError(
            f"{path}: by the vectors, z is not {description.rotation_axis} in the images. "
            "Change rotation_axis; the scan must turn about z."
        )
    implied = {"source_to_axis": source[:, :2], "source_to_detector": centre - source}
    for key, vector in {**implied, "pixel_size": u}.items():
        given, length = getattr(description, key), _length(vector).mean()
        if given and abs(given / length - 1) > 0.02:
            raise UnrollkitError(
                f"{path}: {key} is {given:g}, but the vectors give {length:.5g}. Remove the key."
            )
    return np.hstack([source, centre, u, v])


def _check_count(path: Path, key: str, count: int, views: list[Path]) -> None:
    if count > len(views):
        check_no_gap(views, "view")
    if count != len(views):
        raise UnrollkitError(
            f"{path} gives {count} {key}, but projections matches {len(views)} images, "
            f"{views[0].name} to {views[-1].name}. A view or one of the {key} is missing."
        )


def _matches(path: Path, key: str, patterns: str | list[str] | None) -> list[Path]:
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
