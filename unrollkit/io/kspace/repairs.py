"""Faults of measured k-space that no header states: coloured noise, and a misplaced echo."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, special

from unrollkit.errors import UnrollkitError
from unrollkit.io.kspace import KSpaceFile, centred
from unrollkit.io.kspace.sampling import no_target_reason, sampling_notes
from unrollkit.io.kspace.stored import K_AXES
from unrollkit.io.layout import how_to_state

#: The chance that white noise is taken for coloured noise.
_FALSE_ALARM = 1e-6


@dataclass(frozen=True)
class KSpace:
    """Centred k-space (coils, x, ky, kz) with its mask, and the same pair for its coil maps."""

    values: np.ndarray
    mask: np.ndarray
    calibration: tuple[np.ndarray, np.ndarray]
    no_target_reason: str | None
    notes: tuple[str, ...]
    is_repaired: bool


def read_repaired(file: KSpaceFile) -> KSpace:
    values, mask = file.read()
    reason, notes = no_target_reason(mask), file.stored.notes + sampling_notes(mask)
    scans = [(values, mask)]
    if reason and file.stored.calibration:
        separate = replace(file, stored=file.stored.calibration).read()
        own, other = (_depth(m)[len(m) // 2, m.shape[1] // 2] for m in (mask, separate[1]))
        if other > own:
            scans.append(separate)
            notes += ("The coil maps come from the separate calibration scan.",)
    repairs = [*whiten(file.stored.noise, *(each for each, _ in scans))] if file.repairs else []
    if file.repairs and {*file.names[1:]} <= {*K_AXES}:
        offsets = [_centre_echo(*scan) for scan in scans]
        if any(offsets[0]):
            repairs.append(
                f"The peak of k-space lay {offsets[0]} samples from its centre, along "
                f"{' and '.join(file.names[1:])}. K-space is shifted back."
            )
    axes = [(axis, name) for axis, name in enumerate(file.names, 1) if name in K_AXES]
    if file.repairs and file.axes.origin is None:
        _refuse_shift(file, ", ".join(name for axis, name in axes if _wraps(*scans[-1], axis)))
    return KSpace(values, mask, scans[-1], reason, (*notes, *repairs), bool(repairs))


def _refuse_shift(file: KSpaceFile, names: str) -> None:
    if names:
        raise UnrollkitError(
            f"The image of {file.stored.files[0]} is bright at its border and has a gap near its "
            f"middle, along {names}. It may be shifted by half the field of view. "
            f"{how_to_state(file.stored.files[0], f'origin: [{names}]')} If the object does lie "
            "at the border, as two limbs may, write `origin: centre` there."
        )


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
