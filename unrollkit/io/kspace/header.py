"""ISMRMRD's XML header, which fastMRI files carry too, and the place of a scan's slices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from unrollkit.io.checks import Spacing, as_spacing


class Header:
    """The first encoding of a header. What it leaves out, or cannot be read of it, is NaN."""

    def __init__(self, xml: bytes | None) -> None:
        try:
            root = ElementTree.fromstring(xml or b"")
        except (ElementTree.ParseError, TypeError, LookupError, ValueError):
            root = ElementTree.Element("none")
        self._encodings = root.findall(".//{*}encoding")
        self.patient = root.findtext(".//{*}patientID", "").strip()

    def text(self, place: str, encoding: int = 0) -> str:
        tags = "/".join(f"{{*}}{tag}" for tag in place.split())
        return "".join(e.findtext(tags, "") for e in self._encodings[encoding:][:1]).strip()

    def number(self, place: str, encoding: int = 0) -> float:
        try:
            return float(self.text(place, encoding))
        except ValueError:
            return math.nan

    def shares_field_of_view(self, encoding: int) -> bool:
        places = [f"encodedSpace fieldOfView_mm {axis}" for axis in "xy"]
        first, other = ([self.number(place, each) for place in places] for each in (0, encoding))
        return not encoding or np.allclose(first, other, rtol=0.01)

    def full_side(self, axis: str) -> float:
        """How many samples of the encoded field of view give the scanner's own pixel size."""
        view, shown = self.number(f"encodedSpace fieldOfView_mm {axis}"), self.step("recon", axis)
        return round(view / shown, 0) if shown else math.nan

    def spacing(
        self, names: Sequence[str | int], shape: Sequence[int], slice_step: float | None
    ) -> Spacing | None:
        """The voxels of the image of `shape`, whose axes came from those called `names`."""
        across = slice_step or next(
            (step for space in ("recon", "encoded") if (step := self.step(space, "z")) > 0), 0.0
        )
        return as_spacing(
            self._pixel(name[1], side) if name in ("kx", "ky", "kz") else across
            for name, side in zip(map(str, names), shape, strict=True)
        )

    def step(self, space: str, axis: str) -> float:
        count = self.number(f"{space}Space matrixSize {axis}")
        return self.number(f"{space}Space fieldOfView_mm {axis}") / count if count else math.nan

    def _pixel(self, axis: str, samples: int) -> float:
        """The image has a pixel for each sample, whatever matrix the scanner would have shown."""
        encoded, shown = self.step("encoded", axis), self.step("recon", axis)
        count = self.number(f"encodedSpace matrixSize {axis}")
        if samples == count:
            return encoded
        if not encoded > 0 or samples == self.number(f"reconSpace matrixSize {axis}"):
            return shown
        if math.isclose(encoded, shown, rel_tol=0.01):
            return shown
        is_padded = count < samples < 2 * count and not samples > self.full_side(axis)
        is_near = math.isclose(samples, count, rel_tol=0.1)
        return encoded * count / samples if is_padded or is_near else math.nan


@dataclass(frozen=True)
class Placement:
    """Where slices lie, in DICOM's coordinates: mm to the patient's left, back and head."""

    centres: np.ndarray
    #: (slices, 3, 3), with the readout, phase and slice directions as rows.
    directions: np.ndarray

    @property
    def slice_step(self) -> float | None:
        steps = abs(np.diff(self.centres @ self.directions[0, 2]))
        return round(float(np.median(steps)), 4) if len(steps) and steps.min() > 1e-3 else None

    @property
    def is_stack(self) -> bool:
        even = np.linspace(self.centres[0], self.centres[-1], len(self.centres))
        is_even = np.allclose(self.centres, even, atol=0.15 * (self.slice_step or 1))
        return is_even and np.allclose(self.directions, self.directions[0], atol=0.01)

    def affine(
        self, axes: Sequence[int], shape: Sequence[int], spacing: Spacing | None
    ) -> np.ndarray | None:
        """From voxel indices to RAS, for a volume whose axes lie along these of the directions."""
        steps, first = self.directions[0, list(axes)], np.array(shape) // 2
        if not self.is_stack or not 0.99 < abs(np.linalg.det(steps)) < 1.01:
            return None
        if self.slice_step:
            across = self.centres[-1] - self.centres[0]
            steps[0], first[0] = across / abs(across @ steps[0]), 0
        steps *= np.array(spacing or (1, 1, 1))[:, None]
        lps = np.column_stack([*steps, self.centres[0] - first @ steps])
        return np.vstack([lps * [[-1], [-1], [1]], [0, 0, 0, 1]])
