"""Finding the measurements of a CT scan that cannot be trusted, and repairing them.

The object turns and the detector does not. So what shows in one view only, or at the same pixels
in every view, is a fault, unless it is symmetric about the rotation axis. Then an object may
cast it too: a faint shadow is kept, and for a strong one the user must say which it is.
"""

from pathlib import Path

import numpy as np
from scipy import ndimage

from unrollkit.errors import UnrollkitError
from unrollkit.io.ct import defects
from unrollkit.io.ct.frames import Frames
from unrollkit.io.layout import Repairs
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.progress import tracked

#: Fewer views do not tell the detector from the object.
_LEAST_VIEWS = 12
_RUNS, _LEAST_DRIFT = 6, 0.02
#: No detector measures a larger line integral.
MOST_ATTENUATION = 30
WHERE = "the scan's YAML file, whose `projections` may name a scanner's file"


class Projections:
    """Line integrals (rows, views, columns), the views `kept`, and `marks` on filled pixels."""

    #: Of the views kept, once `finish` has been called.
    geometry: ConeBeamGeometry
    notes: tuple[str, ...] = ()

    def __init__(self, values: np.ndarray, marks: np.ndarray) -> None:
        self.values, self.marks, self.kept = values, marks, np.arange(values.shape[1])
        self._levels: np.ndarray | None = None

    def note(self, count: int, text: str) -> None:
        self.notes += (f"{count:,} {text}.",) * bool(count)

    def start(self, views: Frames, levels: np.ndarray, masks: dict[str, np.ndarray]) -> None:
        """All that needs no geometry. Each view was divided by its level; a blank one has 0.

        `masks` are the pixels that are "stuck", "dead" or "zero" in every view, or "dim" in flats.
        """
        self._drop_views(views, levels)
        if len(self.kept) < _LEAST_VIEWS or self.marks.shape[1] < 8:
            return
        if self._is_scaled():
            self.notes += (
                f"Line integrals reach {self.values.max():.4g}, so they are not −log(I/I₀), and "
                "no zingers, bad pixels or drift were looked for.",
            )
            return
        self._levels, self._zero, self._name = levels, masks["zero"], views.names[0]
        self._remove_zingers(masks["dim"])
        self._fill_defects(masks["stuck"], masks["dead"], masks["dim"])

    def finish(self, geometry: ConeBeamGeometry, repairs: Repairs) -> None:
        """Put back what proves to be the object once the axis is known, and level the flux."""
        self.geometry = geometry.select(self.kept)
        if self._levels is None:
            return
        axis, views = defects.axis_columns(self.geometry), self.values.swapaxes(0, 1)
        doubts = self._doubts(axis, repairs)
        spared = defects.mirrored(self._mean, self._suspects, axis) & ~doubts
        spared |= doubts & (repairs == "proven")
        views[:, spared & self._filled] = self._original[:, spared[self._filled]]
        views[:, spared & self._zero] = -np.log(defects.STARVED)
        bad = self._filled & ~spared
        self.marks |= bad
        lines = bad.all(axis=0).sum() + bad.all(axis=1).sum()
        among = f" (whole columns or rows: {lines})" * bool(lines)
        self.note(bad.sum(), f"dead, stuck or weak pixels{among} were filled in every view")
        # `air: auto` follows a drift itself, but may have taken a bright line for the air.
        if not (is_auto := (self._levels[self.kept] != 1).any()) or lines:
            self._level_flux(is_auto)

    def _doubts(self, axis: np.ndarray, repairs: Repairs) -> np.ndarray:
        """The pixels that a fault and an object would darken alike. By default they are refused."""
        black = self._black & ~self._black.all(axis=1, keepdims=True)
        on_axis = black & (np.abs(np.arange(black.shape[1]) - axis[:, None]) < 1)
        doubts = {
            "a dense bead or wire on the axis": ndimage.binary_propagation(on_axis, mask=black),
            "a thin sheet across the beam": self._rows & defects.edge_on(self.geometry),
            "a dense plate across the beam": self._plate,
        }
        for what, pixels in doubts.items():
            if repairs is True and pixels.any():
                raise UnrollkitError(
                    f"{self._name}: {pixels.sum():,} pixels, from index {pixels.any(1).argmax()} "
                    f"along the rotation axis, stand out in every view. That is either {what}, or "
                    "a fault of the detector. Write `repairs: proven` to keep them, or "
                    f"`repairs: all` to fill them, in {WHERE} (for a walnut, in layout.yaml)."
                )
        return np.any(list(doubts.values()), axis=0)

    def _is_scaled(self) -> bool:
        """Whether the values have a unit of their own, in which noise would pass for faults.

        A dead pixel may be stored as a huge value too, but that stays the same from view to view.
        """
        sample = self._sample()
        beyond = np.minimum(sample[1:], sample[:-1]) > MOST_ATTENUATION
        return bool((beyond & (sample[1:] != sample[:-1])).mean() > 0.002)

    def _drop_views(self, views: Frames, levels: np.ndarray) -> None:
        bad, profiles = levels == 0, self.values.mean(axis=0)
        if len(levels) >= _LEAST_VIEWS:
            mass = profiles.mean(axis=1) - np.log(np.maximum(levels / np.median(levels), 1e-9))
            usual = abs(np.median(mass))
            bad |= mass > 2 * usual + 2
            bad |= mass - ndimage.median_filter(mass, 9, mode="mirror") > max(0.5, usual)
            # An object that fades from the views, as at the ends of a helix, leaves them good.
            contrast = np.ptp(np.percentile(profiles, [10, 90], axis=1), axis=0)
            empty = np.ptp(profiles, axis=1) < 0.2 * np.median(contrast)
            is_sudden = ndimage.maximum_filter(contrast, 3) > 0.6 * np.median(contrast)
            bad |= ndimage.binary_propagation(empty & is_sudden, mask=empty)
        if bad.any():
            self.kept, self.values = np.flatnonzero(~bad), self.values.compress(~bad, axis=1)
            first = Path(views.names[bad.argmax()]).name
            self.note(bad.sum(), f"of the views, blank or blocked, left out; the first is {first}")

    def _level_flux(self, is_auto: bool) -> None:
        """Bring the pixels that see air in all views to zero, if together they drift."""
        sample, mass = self._sample(), self.values.mean(axis=(0, 2))
        mean = sample.mean(axis=0)
        air = sample[:, np.abs(mean - np.percentile(mean, 3, method="lower")) < 0.02]
        level = np.median(air, axis=1)
        error = np.std(air - level[:, None] - np.median(air, axis=0)) / air.shape[1] ** 0.5
        drifts = np.ptp(level) > max(_LEAST_DRIFT, 10 * error) and np.abs(level).min() < 0.1
        # A drift moves the whole view. An object that passes over the air does not.
        drifts = drifts and np.std(mass - level) < np.std(mass)
        if level.min() > 0.03 and air.size > 0.15 * sample.size if is_auto else drifts:
            self.values -= level[:, None]
            most = np.abs(np.expm1(-level)).max()
            self.note(len(level), f"views were corrected for a drift in flux of up to {most:.1%}")

    def _remove_zingers(self, dim: np.ndarray) -> None:
        """Replace readings far brighter than those around them, and than the adjacent views'."""
        views, sample, count = self.values.swapaxes(0, 1), self._sample().clip(-5, 5), 0
        # That of air, from counting statistics.
        noise = float(np.median(np.abs(np.diff(sample, axis=0)) * np.exp(-sample[1:] / 2)))
        air = min(0, np.percentile(sample, 1))
        glares = np.percentile(sample, 5, axis=1).clip(max=0) - max(0.3, 8 * noise)
        order = np.pad(np.arange(len(views)), 1, "reflect")
        steps = zip(order, views, order[2:], glares, strict=False)
        for before, image, after, glare in tracked("Repairing views", steps, len(views)):
            bright = image < np.minimum(views[before], views[after]) - max(0.1, 5 * noise)
            at, ring = defects.around(image, bright & ~dim)
            own = image[*at]
            # Two bright neighbours make a line, as of a crack. No object is brighter than air.
            in_shadow = own > air - max(0.03, 3 * noise)
            near = np.where(in_shadow, ring[1], ring[4])
            hit = near - own > np.where(in_shadow, np.maximum(0.25, 2 * (ring[6] - ring[1])), 0.1)
            hit &= np.exp(-own.clip(-5)) - np.exp(-near.clip(-5)) > 8 * noise
            # Inside a wide zinger the neighbours are hit too, and the adjacent views stand in.
            hit |= (is_wide := (own < glare) & (ring[3] < glare))
            adjacent = (views[before][*at] + views[after][*at]) / 2
            values = np.where(is_wide, adjacent, ring[3:5].mean(axis=0))
            image[*at[:, hit]], self.marks[*at[:, hit]] = values[hit], True
            count += hit.sum()
        self.note(count, "readings hit by zingers were filled from their neighbours")

    def _fill_defects(self, stuck: np.ndarray, dead: np.ndarray, dim: np.ndarray) -> None:
        """Fill the pixels that seem wrong in every view, and keep what they held."""
        views = self.values.swapaxes(0, 1)
        runs = np.stack([run.mean(axis=0) for run in np.array_split(views, _RUNS)])
        defects.fill(runs, dead := dead | defects.dead_pixels(runs))
        edge, self._plate = defects.collimator(runs, dim)
        defects.fill(runs, edge | self._plate)
        self.marks |= edge
        self.note(edge.sum(), "pixels behind a collimator's edge were filled from their neighbours")
        rows = defects.weak_lines(runs.swapaxes(1, 2), 0.95).T if len(dead) >= 8 else dead & False
        outshines_air = np.percentile(runs.mean(axis=0), 10, axis=1, keepdims=True) < -0.03
        self._rows = rows & ~(stuck | edge | outshines_air)
        defects.fill(runs, bad := (stuck | dead | rows | self._plate) & ~edge)
        dark = defects.dark_patches(runs)
        self._black = (dark | dead | self._zero) & ~edge
        found = dark | defects.weak_lines(runs, 0.5, is_band=True) | defects.bumps(runs)
        self._suspects = found & ~edge & ~bad
        self._filled = bad | self._suspects
        self._mean, self._original = runs.mean(axis=0), views[:, self._filled]
        defects.fill(views, edge | self._filled)

    def _sample(self) -> np.ndarray:
        """(views, pixels), of up to 32 × 64 pixels spread over the detector."""
        rows, _, columns = self.values.shape
        return np.hstack(list(self.values[:: rows // 32 + 1, :, :: columns // 64 + 1]))
