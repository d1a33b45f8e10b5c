"""Which value is air and which is padding. A simulated scan needs both to be zero."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from unrollkit.errors import UnrollkitError
from unrollkit.io.layout import how_to_state

_AIR = -1000.0
# No material lies below this many Hounsfield units, and hardly any noise does.
_FLOOR = -1100.0
# The usual padding of −2000, after an intercept that makes Hounsfield units.
_HOUNSFIELD_PADDING = (-3000.0, -3024.0)


class Levels:
    """Whichever of `air` and `padding` is not stated is decided from the values."""

    def __init__(
        self, volume: np.ndarray, path: Path, air: float | None = None, padding: float | None = None
    ) -> None:
        padding = _padding(volume) if padding is None else padding
        if air is None:
            air = _air(volume, padding, path)
            reason = "The values are taken for Hounsfield units: air, at −1000, is moved to 0."
        else:
            reason = f"Air is {air:g}, as the header or the layout file says, and is moved to 0."
        if padding is not None and abs(padding - air) < 100:  # It is only air.
            padding = None if padding <= air else padding
        notes = [reason] if air else []
        if padding is not None:
            notes.append(f"The value {padding:g} is taken for padding, and counts as air.")
        negative = np.mean((volume < air - 0.1 * (volume.max() - air)) & (volume != padding))
        if negative > 0.01:
            notes.append(f"{negative:.0%} of the values lie well below air: clipped.")
        self.air, self.padding, self.notes = air, padding, tuple(notes)

    def above_air(self, volume: np.ndarray) -> np.ndarray:
        """With air, padding and all that lies below air at zero."""
        values = np.maximum(volume - self.air, 0)
        if self.padding is not None:
            values[volume == np.float32(self.padding)] = 0
        return values


def seems_hounsfield(values: np.ndarray) -> bool:
    """Values far below zero mean Hounsfield units; small ones are noise."""
    return bool(np.percentile(values, 1) < _AIR / 2)


def _padding(volume: np.ndarray) -> float | None:
    """An extreme value that no scan has, or that lies exactly outside a round field of view."""
    low, high = float(volume.min()), float(volume.max())
    if low == high:
        return None
    if low < _FLOOR and np.count_nonzero(volume == low) > max(8, 0.002 * volume.size):
        return low
    if low < _AIR / 2 and _is_outside_circle(volume == low):
        return low
    if _is_outside_circle(volume == high):
        rest = volume[volume != high]
        return high if high - rest.max() > np.ptp(rest) > 0 else None
    return None


def _is_outside_circle(mask: np.ndarray) -> bool:
    if not mask[0, 0, 0] or not mask[-1, -1, -1]:
        return False
    for axis in range(3):
        plane = np.asarray(mask.all(axis))
        radius = np.hypot(*np.ix_(*((np.arange(n) - (n - 1) / 2) / (n / 2) for n in plane.shape)))
        is_prism = np.array_equal(plane, mask.any(axis))
        if is_prism and plane[radius > 1.1].all() and not plane[radius < 0.85].any():
            return True
    return False


def _air(volume: np.ndarray, padding: float | None, path: Path) -> float:
    if padding is None:
        return _AIR if seems_hounsfield(volume) else 0.0
    outside = volume == np.float32(padding)
    if padding < _FLOOR and ((volume < _FLOOR) & ~outside).any():  # Resampling blurs its edge.
        wider = ndimage.maximum_filter(outside, 3)
        outside = outside if wider.all() else wider
    rest = volume[~outside]
    if not rest.size or seems_hounsfield(rest):
        return _AIR
    # Either air is 0, or these are Hounsfield units and the body fills the field of view.
    water, thin = (np.count_nonzero(abs(rest - level) < 200) for level in (1000, 400))
    if water > 2 * thin + 0.02 * rest.size:
        return 0.0
    if _FLOOR <= padding < _AIR / 2 or padding in _HOUNSFIELD_PADDING:
        return _AIR
    if np.percentile(rest, 1) > -max(50, 0.05 * np.percentile(rest, 99)):
        return 0.0
    raise UnrollkitError(
        f"{path} is padded with {padding:g}, and the rest may be Hounsfield units without any air, "
        f"or have noisy air at 0. {how_to_state(path, 'air: -1000')} For the second, write 0."
    )
