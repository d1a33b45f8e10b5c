"""Stored images and their description, as line integrals with a geometry."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import sizes
from unrollkit.io.ct.alignment import Alignment, align
from unrollkit.io.ct.coverage import coverage_notes, covered_degrees, no_target_reason
from unrollkit.io.ct.description import Description
from unrollkit.io.ct.frames import StoredViews
from unrollkit.io.ct.intensities import line_integrals
from unrollkit.io.ct.repairs import WHERE, Projections
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.orbit import Orbit

_OPPOSITE = "views agree better if the scan turns the other way"
# An axis that is found this near the middle, in pixels, lies there.
_SAME_AXIS = 0.1


class DescribedScan:
    """A scan whose description and image headers have been checked.

    It has `angles`, or else `vectors` for unbinned images turned so that the axis is vertical.
    """

    def __init__(
        self, path: Path, given: Description, stored: StoredViews, angles: Any, vectors: Any
    ) -> None:
        self.path, self.description, self.stored = path, given, stored
        self.angles, self.vectors, self.files = angles, vectors, tuple(dict.fromkeys(stored.files))
        self.has_units = vectors is not None or given.pixel_size is not None
        #: Unbinned pixels along the rotation axis and across it.
        self._image_shape = self.upright(np.broadcast_to(0, stored.views.shape)).shape
        offset = 0 if given.axis_offset == "auto" else given.axis_offset
        self._stated = Alignment(offset, given.axis_tilt)
        #: Each view's source, detector centre and steps, before any offset or tilt of the axis.
        self._unplaced = np.split(self._vectors(Alignment(0, 0)), 4, axis=1)

    def upright(self, images: np.ndarray) -> np.ndarray:
        return images if self.description.rotation_axis == "vertical" else images.swapaxes(-1, -2)

    @property
    def no_target_reason(self) -> str | None:
        return self.stored.missing or no_target_reason(self.geometry)

    @property
    def notes(self) -> tuple[str, ...]:
        unitless = "No pixel size is stated, so lengths are in pixels and values per pixel."
        notes = [*set(self.stored.notes), *coverage_notes(self.geometry)]
        return (*sorted(notes), *[unitless] * (not self.has_units))

    @property
    def facts(self) -> dict[str, str]:
        given, views = self.description, self.stored.views
        source, centre, u, _ = (vectors[0] for vectors in self._unplaced)
        near, far = _length(source), _length(centre - source)
        beam = f"cone; source to axis {near:.7g} mm, to detector {far:.7g} mm"
        pixels = f" of {_length(u):.6g} mm" * self.has_units
        air = f"air level {given.air:g}" if isinstance(given.air, float) else "air level per view"
        if given.flats is not None:
            air = f"{len(self.stored.flats or ())} flats"
        values = f"intensities; {air}, {len(self.stored.darks or ())} darks"
        facts = {
            "format": self.stored.format,
            "beam": "parallel" if Orbit(self.geometry).is_parallel else beam,
            "images": f"{len(views)} of {sizes(views.shape)} pixels{pixels}, binned by {given.bin}",
            "values": "line integrals" if given.values == "line_integrals" else values,
        }
        if self.angles is not None:
            first, last = self.angles[[0, -1]]
            step = (last - first) / (len(views) - 1)
            offset = (
                "to be found" if given.axis_offset == "auto" else f"{given.axis_offset:g} pixels"
            )
            facts["angles"] = f"{first:.6g}° to {last:.6g}°, in mean steps of {step:.7g}°"
            facts["rotation axis"] = f"{given.rotation_axis}; offset {offset}"
        return facts

    @cached_property
    def grid(self) -> tuple[tuple[int, int, int], float]:
        """Volume shape and voxel size: by default, the binned detector as seen at the axis."""
        given, (source, centre, u, v) = self.description, self._unplaced
        if given.volume_shape and given.voxel_size:
            return given.volume_shape, given.voxel_size
        shrink = np.mean(_length(source[:, :2]) / _length((centre - source)[:, :2]))
        rows, columns = (side // given.bin for side in self._image_shape)
        pitch_u, pitch_v = (_length(w).mean() * shrink * given.bin for w in (u, v))
        orbit = Orbit(self._binned(self._stated, (1, 1, 1), 1.0))
        near, far = np.sort(orbit.reach())
        if orbit.closed and 0 < 3 * near < far + 1e-6:  # A half fan sees twice its far side.
            columns = round(2 * far)
        shape = given.volume_shape
        voxel = given.voxel_size or float(pitch_u * (columns / max(shape[1:]) if shape else 1))
        rows += round(2 * abs(self.stored.central_row) / given.bin)
        height = rows * pitch_v + np.ptp(source[:, 2]) * orbit.is_helix
        side, slices = (max(1, round(min(n / voxel, 1e9))) for n in (columns * pitch_u, height))
        return shape or (slices, side, side), voxel

    @cached_property
    def geometry(self) -> ConeBeamGeometry:
        """Of all views, before `auto` places the axis: enough to know every size."""
        return self._binned(self._stated, *self.grid)

    def read(self) -> Projections:
        given, stored = self.description, self.stored
        if stored.missing:
            facts = "; ".join(self.facts.values())
            raise UnrollkitError(f"{self.path}: {stored.missing} It describes: {facts}.")
        scan = line_integrals(stored, given, self.upright)
        axis, found = self._stated, list[str]()
        if self.angles is not None:
            axis, found = self._axis(scan.values, self.angles[scan.kept])
        scan.finish(self._binned(axis, *self.grid), given.repairs)
        scan.notes = (*self.notes, *scan.notes, *found)
        return scan

    def _vectors(self, axis: Alignment) -> np.ndarray:
        """For unbinned images, with the axis placed."""
        if self.angles is None:
            return self.vectors.copy()
        given, angles = self.description, -self.angles if axis.reverse else self.angles
        lengths = given.model_dump(include={"source_to_axis", "source_to_detector", "pixel_size"})
        keys: dict = {"volume_shape": (1, 1, 1), "voxel_size": 1}
        keys["detector_shape"] = self._image_shape
        if given.beam == "parallel":
            orbit = ConeBeamGeometry.parallel(angles, pixel_size=given.pixel_size or 1, **keys)
        else:
            orbit = ConeBeamGeometry.circular(angles, **lengths, **keys)
        source, centre, u, v = np.split(orbit.vectors, 4, axis=1)
        centre = centre - self.stored.central_row * v
        cos, sin = np.cos(np.radians(axis.tilt)), np.sin(np.radians(axis.tilt))
        steps = [cos * u + sin * v, cos * v - sin * u]
        steps[given.rotation_axis == "vertical"] *= self.stored.aspect
        return np.hstack([source, centre - axis.offset * steps[0], *steps])

    def _binned(
        self, axis: Alignment, shape: tuple[int, int, int], voxel: float
    ) -> ConeBeamGeometry:
        vectors, binning = self._vectors(axis), self.description.bin
        # Binning drops the last pixels, which moves the middle of the detector.
        cut_rows, cut_columns = (side % binning / 2 for side in self._image_shape)
        vectors[:, 3:6] -= cut_columns * vectors[:, 6:9] + cut_rows * vectors[:, 9:]
        vectors[:, 6:] *= binning
        return ConeBeamGeometry(vectors, [n // binning for n in self._image_shape], shape, voxel)

    def _axis(self, values: np.ndarray, angles: np.ndarray) -> tuple[Alignment, list[str]]:
        """The axis as given or as found, in unbinned pixels, with notes."""
        given = self.description
        if given.axis_offset != "auto" and not given.repairs:
            return self._stated, []
        source, centre, u, _ = (vectors[0] for vectors in self._unplaced)
        is_parallel = Orbit(self.geometry).is_parallel
        focal_length = np.inf if is_parallel else _length(centre - source) / _length(u) / given.bin
        found = align(values, angles, float(focal_length))
        if given.axis_offset != "auto":
            self._check_axis(found or self._stated, angles)
            return self._stated, []
        if found is None:
            raise UnrollkitError(
                f"{self.path}: the search for the axis found no offset at which opposite views "
                "agree. Check rotation_axis and angles, or give the axis's distance from the "
                f"middle in pixels, such as `axis_offset: 0`, in {WHERE}."
            )
        width = self._image_shape[1]
        offset = found.offset * given.bin - width % given.bin / 2
        offset = offset if abs(offset) >= _SAME_AXIS else 0.0
        line = "column" if given.rotation_axis == "vertical" else "row"
        notes = [
            f"axis_offset: auto found {offset:+.2f} pixels ({line} {(width - 1) / 2 + offset:.2f} "
            f"in the middle of the image) and an axis_tilt of {found.tilt:.2f}°."
        ]
        if found.reverse:
            notes.append(f"The {_OPPOSITE}, so the angles were negated.")
        elif not is_parallel and (covered_degrees(self.geometry) < 260 or abs(offset) > width / 4):
            notes.append(
                "The angles are used as given; few rays have a twin to confirm their sense."
            )
        return Alignment(offset, found.tilt, found.reverse), notes

    def _check_axis(self, found: Alignment, angles: np.ndarray) -> None:
        """Refuse a sense of rotation, or an offset left at its default, that the views refute."""
        if found.is_off_middle and "axis_offset" not in self.description.model_fields_set:
            offset = found.offset * self.description.bin
            raise UnrollkitError(
                f"{self.path} states no axis_offset, and its views put the axis {offset:+.1f} "
                "pixels from the middle. Add `axis_offset: auto`, or the offset in pixels."
            )
        if found.reverse:
            start, step = 0 - angles[0], -np.median(np.diff(angles))
            raise UnrollkitError(
                f"{self.path}: the {_OPPOSITE}. Write `axis_offset: auto`, or negate the angles, "
                f"as in `angles: {{start: {start:.8g}, step: {step:.8g}}}`. To use them as they "
                "are, add `repairs: false`."
            )


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
