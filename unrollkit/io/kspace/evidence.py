"""What the values say about their axes.

Along an axis of k-space the energy gathers in a few samples at the middle, and its Fourier
transform, the object, is wide. Along coils, slices, frames, spokes and the axes of an image it is
the other way round, or both are wide.
"""

import math
from statistics import geometric_mean

import numpy as np
from scipy import fft

from unrollkit.io.kspace.stored import K_AXES, PAIRS, Axes, StoredKspace

_MAX_VALUES = 2**21


class Profile:
    """The energy along one axis. A width is the number of samples that share it."""

    def __init__(self, values: np.ndarray, energies: np.ndarray, axis: int) -> None:
        others = tuple(other for other in range(values.ndim) if other != axis)
        # A mean over what was sampled, so that a mask with a dense centre makes no peak.
        energy = energies.sum(others, float) / np.maximum(np.count_nonzero(energies, others), 1)
        transformed = (np.abs(fft.ifft(values, axis=axis)) ** 2).sum(others, float)
        self.side, self.peak = side, peak = len(energy), int(energy.argmax())
        self.width, self.transformed_width = _width(energy), _width(transformed)
        #: 0 if one sample has all the energy, and 1 if all that were sampled have the same.
        self.spread = (self.width - 1) / (max(int(np.count_nonzero(energy)), min(side, 8)) - 1)
        #: The share of the energy that lies more than a quarter of the axis from its middle.
        self.outer = energy[abs(np.arange(side) - side // 2) > side / 4].sum() / energy.sum()
        #: As an axis of k-space, it would put the object on the image's border.
        self.wraps = side >= 8 and transformed[side // 2] > 4 * transformed[0]
        self.is_central = abs(peak - side // 2) <= max(side // 8, side >= 4)
        self.is_at_edge = min(peak, side - peak) <= (side >= 8)
        ratio = self.width / self.transformed_width
        #: Clearly k-space, wherever its DC lies.
        self.is_peaked = side >= 8 and self.spread < 0.35 and ratio < 2
        is_pointed = peak == side // 2 and energy[peak - 1 : peak + 2].mean() < 0.85 * energy[peak]
        is_blunt = ratio > 1 and not is_pointed or ratio > 2
        is_smooth = ratio > 4 or is_blunt and self.spread > 0.25 and self.transformed_width < 3
        is_astray = self.is_at_edge or not self.is_central and self.spread > 0.35
        #: Clearly not centred k-space. With partial Fourier a sharp peak may lie off centre.
        self.is_not_kspace = self.spread > 0.6 or is_smooth or is_astray

    def is_kspace_and_not(self, name: str | int) -> bool:
        """Whether it is too much like k-space for the axis that `name` makes of it."""
        if self.side < 4 or abs(self.peak - self.side // 2) > self.side // 32:
            return False
        if self.outer > (0.1 if self.side >= 8 else 0.2):
            return False  # A strong coil may lie in the middle by chance.
        is_sharp = name == "coil" and self.width < 3.5 and self.spread < 0.45
        return is_sharp or self.width < self.transformed_width / 2.5


class Survey:
    """The profiles of an array's axes; of a large array, those of its middle part."""

    def __init__(self, stored: StoredKspace, axes: Axes) -> None:
        parts = _middle(stored, axes)
        values = np.array(stored.values(axes, parts), np.complex64)
        peak = np.abs(values).max()
        #: Zeros and NaNs say nothing, and reading them is an error of its own.
        self.profiles: dict[int, Profile] = {}
        if not 1e-30 < peak < math.inf:
            return
        self._values = values = values / peak
        self._energy = values.real**2 + values.imag**2
        for axis, side in enumerate(values.shape):
            if side > 1 and axis not in parts:
                self.profiles[axis] = Profile(values, self._energy, axis)

    def has_central_peak(self, axes: list[int]) -> bool:
        plane = self._energy.sum(tuple(set(range(self._energy.ndim)) - set(axes)))
        peak = np.unravel_index(plane.argmax(), plane.shape)
        return all(abs(at - n // 2) <= 1 for at, n in zip(peak, plane.shape, strict=True))

    def is_image(self, axes: list[int]) -> bool:
        """Whether the transform over `axes` is more like k-space than the values are."""
        profiles, is_pointed = [self.profiles[axis] for axis in axes], self.has_central_peak(axes)
        ratio = geometric_mean(p.width / p.transformed_width for p in profiles)
        if not self._values.imag.any() and self._values.real.min() >= 0:
            return not is_pointed or ratio > 1
        share = geometric_mean(p.transformed_width / p.side for p in profiles)
        # The k-space of a very small object is as wide as an image, but peaks at the middle.
        return share < 0.3 and ratio > (4 if is_pointed else 1)

    def are_not_coils(self, axes: Axes) -> bool:
        """Whether the "coil" images share their phase and differ in their edges, as frames do.

        Coils see one object through smooth maps, so each one's share of it is smooth. Noise
        roughens the imaginary part of that share as much as the real one.
        """
        coils, k = [a for a in axes.where("coil") if a in self.profiles], axes.where(*K_AXES)
        along = max(k, key=self._values.shape.__getitem__)
        if not coils or self._values.shape[along] < 16 or (self._energy == 0).mean() > 0.01:
            return False  # Aliasing is not smooth either.
        images = fft.ifftn(self._values, axes=k)
        images = fft.fftshift(images, k) if axes.origin != "corner" else images
        images = np.moveaxis(images, (coils[0], along), (0, 1))
        rss = np.linalg.norm(images, axis=0)
        shares = images * np.exp(-1j * np.angle(images.sum(0))) / np.maximum(rss, 1e-20)
        bright = rss > 0.2 * rss.max()
        bends = np.diff(shares, 2, axis=1)[:, bright[2:] & bright[1:-1] & bright[:-2]]
        real, imaginary = (np.linalg.norm(part, axis=0) for part in (bends.real, bends.imag))
        is_rough = np.count_nonzero(real > 0.15) > 0.02 * real.size
        return bool(is_rough and np.linalg.norm(real) > 3 * np.linalg.norm(imaginary))


def _middle(stored: StoredKspace, axes: Axes) -> dict[int, slice]:
    """Cuts the axes that are slowest on disk until few enough values are left."""
    long = [a for a, n in enumerate(stored.shape) if n > 1 and isinstance(axes.names[a], str)]
    count, parts = math.prod(stored.shape[axis] for axis in long), {}
    whole = [axis for axis in long if axes.names[axis] not in PAIRS]
    for axis in (whole[::-1] if stored.column_major else whole)[:-2]:
        side = stored.shape[axis]
        kept = max(side * _MAX_VALUES // count, 1)
        if kept < side:
            parts[axis] = slice(side // 2 - kept // 2, side // 2 - kept // 2 + kept)
            count = count // side * kept
    return parts


def _width(energy: np.ndarray) -> float:
    return float(energy.sum() ** 2 / (energy**2).sum())
