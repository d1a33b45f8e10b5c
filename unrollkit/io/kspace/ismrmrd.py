"""ISMRMRD raw data: a list of readouts, each with a head that gives its place in k-space.

The fields are read by name with h5py: the `ismrmrd` package refuses headers that leave out a part
of its schema, and records that are padded differently from its own.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_memory, reading
from unrollkit.io.kspace.header import Header, Placement
from unrollkit.io.kspace.stored import Axes, Index, StoredKspace
from unrollkit.io.layout import stated_layout

# Flags, by their numbers in the standard.
NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSED, PHASE_CORRECTION = 19, 20, 21, 22, 24
_NOT_IMAGING = (19, 23, 24, 26, 27, 28, 29, 30, 31)  # Noise, navigators, feedback and the like.
_FRAMES = ["repetition", "phase", "contrast", "set"]
_STEPS = ["kspace_encode_step_1", "kspace_encode_step_2"]
_BLOCK = 1024
_AXES = Axes(("frame", "slice", "coil", "kx", "ky", "kz"))


def raw_group(file: h5py.File, name: str | None) -> h5py.Group | None:
    """The only group with raw data, or the one called `name` if it has them."""
    groups = map(file.get, [name] if name else file)
    found = [g for g in groups if isinstance(g, h5py.Group) and "xml" in g and "data" in g]
    return found[0] if len(found) == 1 else None


def has_own_trajectory(path: Path) -> bool:
    if not path.is_file() or not h5py.is_hdf5(path):
        return False
    with reading(path), h5py.File(path, "r") as file:
        group = raw_group(file, stated_layout(path, None)[0].variable)
        kind = Header(np.ravel(group["xml"])[0]).text("trajectory") if group else ""
    return kind.lower() not in ("", "cartesian", "epi")


class Acquisitions:
    """The heads of some of a file's readouts, which are these `rows` of its data set."""

    def __init__(self, path: Path, group: h5py.Group) -> None:
        self.path, self.header, records = path, Header(np.ravel(group["xml"])[0]), group["data"]
        if not self.header.text("trajectory"):
            raise UnrollkitError(f"{path} is damaged: its XML header names no trajectory.")
        check_memory(path, records.shape, 4 * records.dtype.itemsize)
        heads = [records[at : at + _BLOCK]["head"].copy() for at in range(0, len(records), _BLOCK)]
        self.name, self.rows = records.name, np.arange(len(records))
        self.heads = np.concatenate(heads)

    def select(self, keep: np.ndarray | slice) -> Self:
        chosen = copy(self)
        chosen.rows, chosen.heads = self.rows[keep], self.heads[keep]
        return chosen

    def flagged(self, *numbers: int) -> np.ndarray:
        bits = np.uint64(sum(1 << number - 1 for number in numbers))
        return self.heads["flags"].astype(np.uint64) & bits != 0

    def read(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each one's values (coils, samples) and trajectory (coordinates, samples), forwards."""
        with h5py.File(self.path, "r") as file:
            blocks = (self.rows[at : at + _BLOCK] for at in range(0, len(self.rows), _BLOCK))
            records = (record for block in blocks for record in file[self.name][block])
            for record, sense in zip(records, 1 - 2 * self.flagged(REVERSED), strict=True):
                head, samples = record["head"], int(record["head"]["number_of_samples"])
                kept = slice(int(head["discard_pre"]), samples - int(head["discard_post"]))
                values = np.asarray(record["data"], np.float32).view(np.complex64)
                values = values.reshape(head["active_channels"], samples)
                points = np.asarray(record["traj"]).reshape(samples, -1).T
                yield values[:, kept][:, ::sense], points[:, kept][:, ::sense]

    def split(self) -> tuple[Self, Self, np.ndarray | None]:
        """The image's readouts, a separate calibration scan's, and the noise (coils, samples)."""
        coils, lines = self.heads["active_channels"], self.heads["idx"][_STEPS + _FRAMES]
        keep = ~self.flagged(*_NOT_IMAGING) & (self.heads["encoding_space_ref"] == 0)
        extra = self.flagged(CALIBRATION) & ~self.flagged(CALIBRATION_AND_IMAGING)
        mode = self.header.text("parallelImaging calibrationMode").lower()
        # Calibration lines of the scan itself fill its gaps. Those of another repeat its lines.
        repeats = not mode and np.intersect1d(lines[keep & extra], lines[keep & ~extra]).size
        if repeats or mode in ("separate", "external", "other"):
            keep &= ~extra
        if not keep.any() or np.ptp(coils[keep]):
            raise UnrollkitError(f"{self.path} holds no imaging readouts with one number of coils.")
        others = ~keep & (coils == coils[keep][0])
        noise = self.select(np.flatnonzero(others & self.flagged(NOISE))[:_BLOCK])
        samples = np.hstack([values for values, _ in noise.read()]) if len(noise.rows) else None
        calibration = others & extra & ~self.flagged(*_NOT_IMAGING)
        return self.select(keep), self.select(calibration), samples

    def frames(self) -> np.ndarray:
        return np.unique(self.heads["idx"][_FRAMES], return_inverse=True)[1]

    def slices(self) -> tuple[np.ndarray, Placement]:
        """Each one's slice, and where those lie. Some scanners count them in the order of time."""
        numbers = self.heads["idx"]["slice"]
        _, first, slices = np.unique(numbers, return_index=True, return_inverse=True)
        heads, order = self.heads[first], np.arange(len(first))
        axes = np.stack([heads[f"{a}_dir"] for a in ("read", "phase", "slice")], 1).astype(float)
        heights = heads["position"] @ axes[0, 2]
        if (np.diff(np.sort(heights)) > 1e-3).all() and not (np.diff(heights) < 0).all():
            order = np.argsort(heights)
        return np.argsort(order)[slices], Placement(heads["position"][order].astype(float), axes)

    def lines(self, step: int) -> tuple[np.ndarray, int]:
        """Each one's index along a phase axis, with DC in the middle, and that axis's size."""
        lines = self.heads["idx"][_STEPS[step - 1]].astype(int)
        centre = self.header.number(f"encodingLimits kspace_encoding_step_{step} center")
        side = self.side("xyz"[step])
        centre = int(centre) if 0 < centre < 2**16 else side // 2
        if centre != side // 2:
            side = self.side("xyz"[step], centre - lines.min(), lines.max() - centre)
        for candidate in (lines + side // 2 - centre, lines):
            if candidate.min() >= 0 and candidate.max() < side:
                return candidate, side
        raise UnrollkitError(
            f"{self.path} has a line {lines.max()} in an encoded matrix of {side} lines."
        )

    def side(self, axis: str, before: int = 0, after: int = 0) -> int:
        """The size of k-space along an axis that has so many samples before and after DC."""
        side = self.header.number(f"encodedSpace matrixSize {axis}")
        if not 1 <= side < 2**16:
            raise UnrollkitError(f"{self.path} is damaged: its header has no size along {axis}.")
        # With partial Fourier, some headers give only the measured part as the encoded matrix.
        needed, full = int(max(2 * before, 2 * after + 1)), self.header.full_side(axis)
        if side < needed and side < full <= needed + 1:
            return int(full)
        # Scanners differ by one on where the middle is.
        return int(side) if needed <= side + 2 or full <= side else needed + needed % 2

    def echoes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each one's index of DC, once it runs forwards, and its length."""
        fields = ("number_of_samples", "discard_pre", "discard_post", "center_sample")
        samples, before, after, centre = (self.heads[field].astype(int) for field in fields)
        kept, backwards = samples - before - after, self.flagged(REVERSED)
        echoes = np.where(centre > 0, centre - before, kept // 2)
        if not backwards.any():
            return echoes, kept
        # Writers count a reversed line's centre before or after flipping it. The energy tells.
        energies = (np.square(abs(values), dtype=float).sum(0) for values, _ in self.read())
        weights, moments = np.transpose([(e.sum(), e @ np.arange(len(e))) for e in energies])
        shares = (
            np.where(backwards, 1, -1) / np.bincount(backwards, weights + 1e-300)[1 * backwards]
        )
        counted = (kept - 1 - echoes, echoes + np.where(centre > 0, before - after, 0))
        choices = (np.where(backwards, each, echoes) for each in counted)
        return min(choices, key=lambda each: abs((moments - weights * each) @ shares)), kept


def open_ismrmrd(raw: Acquisitions) -> StoredKspace:
    if (kind := raw.header.text("trajectory").lower()) != "cartesian":
        raise UnrollkitError(f"{raw.path} is not plain Cartesian ({kind[:40]}). Grid it first.")
    image, calibration, noise = raw.split()
    frames, backwards = image.frames(), image.flagged(REVERSED)
    if raw.flagged(PHASE_CORRECTION).any() and np.ptp(1 * backwards[frames == 0]):
        raise UnrollkitError(
            f"{raw.path} is echo-planar: its readouts alternate, and need a phase correction. "
            "Correct them first."
        )
    slices, placement = image.slices()
    (ky, ny), (kz, nz), (echoes, lengths) = image.lines(1), image.lines(2), image.echoes()
    echo, length = (each[backwards.argmin()] for each in (echoes, lengths))
    nx = max(image.side("x", echo, length - 1 - echo), int(lengths.max()))
    # Readouts that do not fit around their echo are moved until they do, all by the same amount.
    starts = echo - echoes + np.clip(nx // 2 - echo, 0, nx - length)
    coils = int(image.heads["active_channels"][0])
    shape = (int(frames.max()) + 1, int(slices.max()) + 1, coils, nx, ny, nz)
    take, repeats = _on_grid(image, shape, frames, slices, starts, ky, kz)
    left, flipped = len(raw.rows) - len(image.rows), backwards.sum()
    notes = {
        f"Readouts of noise, calibration and the like are left out: {left}.": left,
        f"{flipped:,} reversed readouts are flipped, with no phase correction.": flipped,
        f"Lines that were read up to {repeats} times are averaged.": repeats > 1,
        "The slices are not parallel and evenly spaced, as is assumed.": not placement.is_stack,
    }
    stored = StoredKspace("ISMRMRD", (raw.path,), shape, True, take, (_AXES,), "")
    stored.header, stored.placement, stored.noise = raw.header, placement, noise
    stored.notes = tuple(note for note, applies in notes.items() if applies)
    order = dict(zip(image.heads["idx"]["slice"], slices, strict=True))
    stored.calibration = _calibration(calibration, stored, order)
    return stored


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
