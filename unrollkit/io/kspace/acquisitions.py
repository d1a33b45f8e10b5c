"""ISMRMRD raw data: a list of readouts, each with a head that gives its place in k-space.

The fields are read by name with h5py: the `ismrmrd` package refuses headers that leave out a part
of its schema, and records that are padded differently from its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_memory
from unrollkit.io.kspace.header import Header, Placement

# Flags, by their numbers in the standard.
NOISE, CALIBRATION, CALIBRATION_AND_IMAGING, REVERSED, PHASE_CORRECTION = 19, 20, 21, 22, 24
_NOT_IMAGING = (19, 23, 24, 26, 27, 28, 29, 30, 31)  # Noise, navigators, feedback and the like.
_FRAMES = ["repetition", "phase", "contrast", "set"]
_STEPS = ["kspace_encode_step_1", "kspace_encode_step_2"]
_BLOCK = 1024


def raw_group(file: h5py.File, name: str | None) -> h5py.Group | None:
    """The only group with raw data, or the one called `name` if it has them."""
    groups = map(file.get, [name] if name else file)
    found = [g for g in groups if isinstance(g, h5py.Group) and "xml" in g and "data" in g]
    return found[0] if len(found) == 1 else None


def header_of(group: h5py.Group) -> Header:
    return Header(np.asarray(group["xml"][()]).flat[0])


@dataclass(frozen=True)
class Acquisitions:
    """The heads of some of a file's readouts, which are these rows of the data set `name`."""

    path: Path
    name: str
    header: Header
    rows: np.ndarray
    heads: np.ndarray

    @classmethod
    def of(cls, path: Path, group: h5py.Group) -> Self:
        header, records = header_of(group), group["data"]
        if not header.text("trajectory"):
            raise UnrollkitError(f"{path} is damaged: its XML header names no trajectory.")
        check_memory(path, records.shape, 4 * records.dtype.itemsize)
        heads = [records[at : at + _BLOCK]["head"].copy() for at in range(0, len(records), _BLOCK)]
        return cls(path, records.name, header, np.arange(len(records)), np.concatenate(heads))

    def select(self, keep: np.ndarray | slice) -> Self:
        return replace(self, rows=self.rows[keep], heads=self.heads[keep])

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
