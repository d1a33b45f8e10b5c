"""Cartesian ISMRMRD raw data, as an array."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.kspace.acquisitions import PHASE_CORRECTION, REVERSED, Acquisitions
from unrollkit.io.kspace.stored import Axes, Index, StoredKspace, check_kspace_size

_AXES = Axes(("frame", "slice", "coil", "kx", "ky", "kz"))


def open_ismrmrd(raw: Acquisitions) -> StoredKspace:
    if (kind := raw.header.text("trajectory").lower()) != "cartesian":
        raise UnrollkitError(f"{raw.path} is not plain Cartesian ({kind[:40]}). Grid it first.")
    image, calibration, noise = raw.split()
    if raw.flagged(PHASE_CORRECTION).any() and np.ptp(
        1 * image.flagged(REVERSED)[image.frames() == 0]
    ):
        raise UnrollkitError(
            f"{raw.path} is echo-planar: its readouts alternate, and need a phase correction. "
            "Correct them first."
        )
    frames, (slices, placement) = image.frames(), image.slices()
    (ky, ny), (kz, nz), (echoes, lengths) = image.lines(1), image.lines(2), image.echoes()
    echo, length = (each[image.flagged(REVERSED).argmin()] for each in (echoes, lengths))
    nx = max(image.side("x", echo, length - 1 - echo), int(lengths.max()))
    # Readouts that do not fit around their echo are moved until they do, all by the same amount.
    starts = echo - echoes + np.clip(nx // 2 - echo, 0, nx - length)
    coils = int(image.heads["active_channels"][0])
    shape = (int(frames.max()) + 1, int(slices.max()) + 1, coils, nx, ny, nz)
    check_kspace_size(raw.path, shape)
    take, repeats = _on_grid(image, shape, frames, slices, starts, ky, kz)
    left, flipped = len(raw.rows) - len(image.rows), image.flagged(REVERSED).sum()
    notes = {
        f"Readouts of noise, calibration and the like are left out: {left}.": left,
        f"{flipped:,} reversed readouts are flipped, with no phase correction.": flipped,
        f"Lines that were read up to {repeats} times are averaged.": repeats > 1,
        "The slices are not parallel and evenly spaced, as is assumed.": not placement.is_stack,
    }
    stored = StoredKspace(
        "ISMRMRD",
        (raw.path,),
        shape,
        True,
        take,
        (_AXES,),
        "its header says",
        is_certain=True,
        header=raw.header,
        placement=placement,
        noise=noise,
        notes=tuple(note for note, applies in notes.items() if applies),
    )
    order = dict(zip(image.heads["idx"]["slice"], slices, strict=True))
    return replace(stored, calibration=_calibration(calibration, stored, order))


def _calibration(
    scan: Acquisitions, image: StoredKspace, order: dict[int, int]
) -> StoredKspace | None:
    """A separate calibration scan, if it has the image's slices and field of view."""
    index, (frames, _, _, nx, *plane) = scan.heads["idx"], image.shape
    if {*index["slice"]} != {*order}:
        return None
    # Its lines may be counted from its own first one.
    lines = [index[f"kspace_encode_step_{step}"].astype(int) for step in (1, 2)]
    ky, kz = (k + n // 2 - (k.min() + k.max() + 1) // 2 for k, n in zip(lines, plane, strict=True))
    (echoes, lengths), slices = scan.echoes(), np.array([order[n] for n in index["slice"]])
    fits = lengths.max() <= nx and min(ky.min(), kz.min()) >= 0
    if not fits or not scan.header.shares_field_of_view(scan.heads["encoding_space_ref"].max()):
        return None
    once, _ = _on_grid(scan, image.shape, 0 * slices, slices, nx // 2 - echoes, ky, kz)

    def take(part: Index) -> np.ndarray:
        return once((slice(1), *part[1:])).repeat(len(range(frames)[part[0]]), axis=0)

    return replace(image, take=take)


def _on_grid(
    scan: Acquisitions, shape: tuple[int, ...], *places: np.ndarray
) -> tuple[Callable[[Index], np.ndarray], int]:
    """How to read a part of the k-space that `scan` fills, and the most reads of one line."""
    frames, slices, starts, ky, kz = places
    lines = np.ravel_multi_index((frames, slices, ky, kz), shape[:2] + shape[4:])
    _, twins, counts = np.unique(lines, return_inverse=True, return_counts=True)

    def take(index: Index) -> np.ndarray:
        wanted = [range(side)[part] for side, part in zip(shape, index, strict=True)]
        values = np.zeros([*map(len, wanted[:2]), *shape[2:]], np.complex64)
        needed = np.flatnonzero(np.isin(frames, wanted[0]) & np.isin(slices, wanted[1]))
        for i, (samples, _) in zip(needed, scan.select(needed).read(), strict=True):
            kx = (starts[i] + np.arange(samples.shape[1])) % shape[3]
            volume = values[frames[i] - wanted[0].start, slices[i] - wanted[1].start]
            volume[:, kx, ky[i], kz[i]] += samples / counts[twins[i]]
        return values[(slice(None), slice(None), *index[2:])]

    return take, int(counts.max())
