"""ISMRMRD raw data: a list of readouts, each with its place in k-space.

The fields are read by name with h5py, because the `ismrmrd` package refuses files whose records
are padded differently from its own.
"""

from pathlib import Path

import h5py
import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_memory
from unrollkit.io.kspace.header import Header
from unrollkit.io.kspace.stored import Axes, Index, Stored, check_kspace_size

# Flags, by their numbers in the standard.
_CALIBRATION, _CALIBRATION_AND_IMAGING, _REVERSED = 20, 21, 22
_NOT_IMAGING = (19, 23, 24, 26, 27, 28, 29, 30, 31)  # Noise, navigators, feedback and the like.
_AXES = Axes(("frame", "slice", "coil", "kx", "ky", "kz"))
_BLOCK = 1024


def ismrmrd_group(file: h5py.File, name: str | None) -> str | None:
    """The name of the only group with raw data, or `name` if that is one."""
    found = [
        key
        for key in ([name] if name else file)
        if isinstance(group := file.get(key), h5py.Group) and "xml" in group and "data" in group
    ]
    return found[0] if len(found) == 1 else None


def header_of(group: h5py.Group) -> Header:
    return Header(np.asarray(group["xml"][()]).flat[0])


def open_ismrmrd(path: Path, group: h5py.Group) -> Stored:
    header, records, name = header_of(group), group["data"], group["data"].name
    check_memory(path, records.shape, 4 * records.dtype.itemsize)
    blocks = range(0, len(records), _BLOCK)
    heads = np.concatenate([records[at : at + _BLOCK]["head"] for at in blocks])
    rows = imaging_rows(path, header, heads, cartesian=True)
    notes = []
    if len(rows) < len(heads):
        left = len(heads) - len(rows)
        notes.append(f"Readouts of noise, calibration and the like are left out: {left}.")
    heads = heads[rows]

    frames, (slices, slice_step) = frames_of(heads), slices_of(heads)
    (ky, ny), (kz, nz) = (lines_of(path, header, heads, step) for step in (1, 2))
    starts, nx = _readout_starts(path, header, heads)
    coils = int(heads["active_channels"][0])
    shape = (int(frames.max()) + 1, int(slices.max()) + 1, coils, nx, ny, nz)
    check_kspace_size(path, shape)
    places = np.ravel_multi_index((frames, slices, ky, kz), (*shape[:2], ny, nz))
    _, twins, counts = np.unique(places, return_inverse=True, return_counts=True)
    if counts.max() > 1:
        notes.append(f"Lines that were read up to {counts.max()} times are averaged.")

    def take(index: Index) -> np.ndarray:
        wanted = [range(side)[part] for side, part in zip(shape, index, strict=True)]
        values = np.zeros([*map(len, wanted[:4]), ny, nz], np.complex64)
        needed = np.flatnonzero(np.isin(frames, wanted[0]) & np.isin(slices, wanted[1]))
        with h5py.File(path, "r") as file:
            for at in range(0, len(needed), _BLOCK):
                block = needed[at : at + _BLOCK]
                for i, record in zip(block, file[name][rows[block]], strict=True):
                    line = np.zeros((coils, nx), np.complex64)
                    samples = samples_of(record)[0] / counts[twins[i]]
                    line[:, starts[i] : starts[i] + samples.shape[1]] = samples
                    place = frames[i] - wanted[0].start, slices[i] - wanted[1].start
                    values[(*place, ..., ky[i], kz[i])] += line[index[2:4]]
        return values[..., index[4], index[5]]

    return Stored(
        "ISMRMRD",
        (path,),
        shape,
        True,
        take,
        (_AXES,),
        "its header says",
        is_certain=True,
        by_lines=nz == 1,
        header=header,
        slice_step=slice_step,
        notes=tuple(notes),
    )


def imaging_rows(path: Path, header: Header, heads: np.ndarray, cartesian: bool) -> np.ndarray:
    def flagged(*numbers: int) -> np.ndarray:
        return heads["flags"].astype(np.uint64) & np.uint64(sum(1 << n - 1 for n in numbers)) != 0

    trajectory = header.text("trajectory").lower()
    if not trajectory:
        raise UnrollkitError(f"{path} is damaged: its XML header names no trajectory.")
    keep = ~flagged(*_NOT_IMAGING) & (heads["encoding_space_ref"] == 0)
    if header.text("parallelImaging calibrationMode").lower() in ("separate", "external", "other"):
        keep &= ~flagged(_CALIBRATION) | flagged(_CALIBRATION_AND_IMAGING)
    if cartesian and trajectory != "cartesian":
        raise UnrollkitError(
            f"{path} is not plain Cartesian ({trajectory[:40]}). It can be inspected or "
            "reconstructed as a single file, but studies cannot train on it."
        )
    if (keep & flagged(_REVERSED)).any():
        raise UnrollkitError(f"{path} has reversed readouts, as in EPI. Grid it first.")
    if not keep.any() or np.ptp(heads["active_channels"][keep]):
        raise UnrollkitError(f"{path} holds no imaging readouts with one number of coils.")
    return np.flatnonzero(keep)


def frames_of(heads: np.ndarray) -> np.ndarray:
    counters = heads["idx"][["repetition", "phase", "contrast", "set"]]
    return np.unique(counters, return_inverse=True)[1]


def slices_of(heads: np.ndarray) -> tuple[np.ndarray, float | None]:
    """Each readout's slice, and their distance. Some scanners count slices as they acquire them."""
    _, first, slices = np.unique(heads["idx"]["slice"], return_index=True, return_inverse=True)
    heights = heads["position"][first].astype(float) @ heads["slice_dir"][0]
    if len(first) < 2 or not (steps := np.diff(np.sort(heights))).min() > 1e-3:
        return slices, None
    if not (np.diff(heights) < 0).all():
        slices = np.argsort(np.argsort(heights))[slices]
    return slices, round(float(np.median(steps)), 4)


def lines_of(path: Path, header: Header, heads: np.ndarray, step: int) -> tuple[np.ndarray, int]:
    """Each readout's index along a phase axis, with DC in the middle, and that axis's size."""
    lines = heads["idx"][f"kspace_encode_step_{step}"].astype(int)
    side = _side(path, header, "xyz"[step])
    centre = header.number(f"encodingLimits kspace_encoding_step_{step} center")
    shifted = lines + (side // 2 - int(centre) if 0 < centre < 2**16 else 0)
    for candidate in (shifted, lines):
        if candidate.min() >= 0 and candidate.max() < side:
            return candidate, side
    raise UnrollkitError(f"{path} has a line {lines.max()} in an encoded matrix of {side} lines.")


def _readout_starts(path: Path, header: Header, heads: np.ndarray) -> tuple[np.ndarray, int]:
    """Where each readout's first sample belongs. An asymmetric echo starts late."""
    samples, before, after, centre = (
        heads[field].astype(int)
        for field in ("number_of_samples", "discard_pre", "discard_post", "center_sample")
    )
    kept = samples - before - after
    side = max(_side(path, header, "x"), int(kept.max()))
    starts = np.where(centre > 0, side // 2 - (centre - before), (side - kept) // 2)
    return np.clip(starts, 0, side - kept), side


def _side(path: Path, header: Header, axis: str) -> int:
    side = header.number(f"encodedSpace matrixSize {axis}")
    if not 1 <= side < 2**16:
        raise UnrollkitError(f"{path} is damaged: its XML header has no encoded size along {axis}.")
    return int(side)


def samples_of(record: np.void) -> tuple[np.ndarray, np.ndarray]:
    """A readout's values (coils, samples) and its trajectory (coordinates, samples)."""
    head = record["head"]
    samples = int(head["number_of_samples"])
    kept = slice(int(head["discard_pre"]), samples - int(head["discard_post"]))
    values = np.asarray(record["data"], np.float32).view(np.complex64)
    path = np.asarray(record["traj"]).reshape(samples, -1).T
    return values.reshape(head["active_channels"], samples)[:, kept], path[:, kept]
