"""Faults of measured k-space that no header states: coloured noise, and a misplaced echo."""

from copy import copy

import numpy as np
from scipy import fft, ndimage, special

from unrollkit.errors import UnrollkitError
from unrollkit.io.kspace import KSpaceFile, centred
from unrollkit.io.kspace.sampling import no_target_reason, sampling_notes
from unrollkit.io.kspace.stored import K_AXES
from unrollkit.io.layout import how_to_state

#: The chance that white noise is taken for coloured noise.
_FALSE_ALARM = 1e-6


class RepairedKSpace:
    """Centred k-space (coils, x, ky, kz) with its mask, and the same pair for its coil maps."""

    def __init__(self, file: KSpaceFile) -> None:
        self.values, self.mask = self.calibration = file.read()
        self.no_target_reason = no_target_reason(self.mask)
        notes, scans = file.notes + sampling_notes(self.mask), [self.calibration]
        if self.no_target_reason and file.stored.calibration:
            separate = copy(file)
            separate.stored = file.stored.calibration
            values, mask = separate.read()
            own, other = (_depth(m)[len(m) // 2, m.shape[1] // 2] for m in (self.mask, mask))
            if other > own:
                self.calibration = values, mask
                scans.append(self.calibration)
                notes += ("The coil maps come from the separate calibration scan.",)
        self.repairs = _repair(file, scans) if file.repairs else ()
        self.notes = notes + self.repairs


def _repair(file: KSpaceFile, scans: list[tuple[np.ndarray, np.ndarray]]) -> tuple[str, ...]:
    """In place, with a note for each repair."""
    notes = whiten(file.stored.noise, *(values for values, _ in scans))
    offsets = [_centre_echo(*scan) for scan in scans if {*file.names[1:]} <= {*K_AXES}]
    if offsets and any(offsets[0]):
        notes += (
            f"The peak of k-space lay {offsets[0]} samples from its centre, along "
            f"{' and '.join(file.names[1:])}. K-space is shifted back.",
        )
    axes = {a: n for a, n in enumerate(file.names, 1) if n in K_AXES and file.axes.origin is None}
    if names := ", ".join(name for axis, name in axes.items() if _wraps(*scans[-1], axis)):
        raise UnrollkitError(
            f"The image of {file.files[0]} is bright at its border and has a gap near its "
            f"middle, along {names}. It may be shifted by half the field of view. "
            f"{how_to_state(file.files[0], f'origin: [{names}]')} If the object does lie "
            "at the border, as two limbs may, write `origin: centre` there."
        )
    return notes


def whiten(noise: np.ndarray | None, *arrays: np.ndarray) -> tuple[str, ...]:
    """Decorrelate the coils of (coils, planes, ...) in place, keeping the norm of each array."""
    if noise is None or len(noise) < 2 or not np.isfinite(noise).all() or not noise.any():
        return ()
    coils, samples = noise.shape
    covariance = noise.astype(complex) @ noise.conj().T
    covariance += np.diag(~noise.any(axis=1)) * covariance.diagonal().max()  # Dead channels.
    powers, modes = np.linalg.eigh(covariance / covariance.diagonal().real.mean())
    if samples < 4 * coils or powers[0] < 1e-6:  # Too few samples, or not noise.
        return ()
    # Mauchly's test: noise that may be white would only bring its sampling error into the scan.
    if special.chdtrc(coils**2 - 1, -2 * samples * np.log(powers).sum()) > _FALSE_ALARM:
        return ()
    matrix = (modes / np.sqrt(powers) @ modes.conj().T).astype(np.complex64)
    for array in arrays:
        norm = np.linalg.norm(array)
        for plane in array.swapaxes(0, 1):
            plane[...] = np.tensordot(matrix, plane, 1)
        array *= norm / np.linalg.norm(array)
    return (f"The {coils} coils are whitened with the noise scan's {samples:,} samples.",)


def _depth(mask: np.ndarray) -> np.ndarray:
    """The radius of the fully sampled disc around each point."""
    return ndimage.distance_transform_edt(np.pad(mask, 1))[1:-1, 1:-1]


def _centre_echo(values: np.ndarray, mask: np.ndarray) -> tuple[int, ...]:
    """Roll the peak to the centre in place, which changes only the image's phase. Says how far."""
    energy = sum(np.square(abs(coil), dtype=float).sum(0) for coil in values)
    centre, peak = np.array(mask.shape) // 2, np.unravel_index(np.argmax(energy), mask.shape)
    # A spike has no bright neighbours. The object's own phase moves the peak by a sample.
    around = ndimage.convolve(energy, [[1, 1, 1], [1, 0, 1], [1, 1, 1]], mode="constant")
    if abs(peak - centre).max() < 2 or around[peak] <= around[tuple(centre)]:
        return 0, 0
    # The coil maps need the new centre to lie well inside the calibration region.
    depth = _depth(mask)
    inside = np.argwhere(depth >= min(4, depth.max()))
    offset = inside[np.linalg.norm(inside - peak, axis=1).argmin()] - centre
    for array in (*values, mask):
        array[...] = np.roll(array, -offset, (-2, -1))
    return tuple(offset.tolist())


def _wraps(values: np.ndarray, mask: np.ndarray, axis: int) -> bool:
    """Whether the object may lie across the image's border along `axis`."""
    side = values.shape[axis]
    near = [slice(max(n // 2 - 4, 0), n // 2 + 5) for n in values.shape]
    image = values[tuple(near[a] if a > 1 and a != axis else slice(None) for a in range(4))]
    if axis > 1:  # Only the samples up to the first gap, or aliases would lie at the border.
        runs = ndimage.label(mask[:, mask.shape[1] // 2] if axis == 2 else mask[len(mask) // 2])[0]
        centre = (runs == runs[side // 2]).reshape(-1, *[1] * (3 - axis))
        image = centred(fft.ifft, image * centre, axis)
    energy = np.square(abs(image), dtype=float).sum(tuple({0, 1, 2, 3} - {axis}))
    distance = abs(np.arange(side) - side // 2) / side
    if side < 8:
        return False
    gap = min(3 * energy[distance < 0.06].min(), 10 * energy[distance < 0.25].min())
    border = energy[distance > 0.43].mean()
    return border > max(energy.mean() / 2, energy[distance < 0.06].mean(), gap)
