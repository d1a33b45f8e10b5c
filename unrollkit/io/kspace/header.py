"""ISMRMRD's XML header, which fastMRI files carry too."""

import math
from collections.abc import Sequence
from xml.etree import ElementTree

from unrollkit.io.checks import Spacing, as_spacing


class Header:
    """The first encoding of a header. What it leaves out, or cannot be read of it, is NaN."""

    def __init__(self, xml: bytes | None) -> None:
        try:
            self._encoding = ElementTree.fromstring(xml or b"").find(".//{*}encoding")
        except (ElementTree.ParseError, TypeError, LookupError, ValueError):
            self._encoding = None

    def text(self, place: str) -> str:
        if self._encoding is None:
            return ""
        return self._encoding.findtext("/".join(f"{{*}}{tag}" for tag in place.split()), "").strip()

    def number(self, place: str) -> float:
        try:
            return float(self.text(place))
        except ValueError:
            return math.nan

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
        return encoded * count / samples if math.isclose(samples, count, rel_tol=0.1) else math.nan
