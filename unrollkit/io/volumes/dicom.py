"""A DICOM series as a volume: which files belong to it, and in what order."""

import math
from collections import defaultdict
from itertools import chain
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import as_spacing, check_size, entries, sizes
from unrollkit.io.images import IMAGE_SUFFIXES, STRAYS, name_pattern
from unrollkit.io.volume import LPS, VolumeFile, placed
from unrollkit.io.volumes.dicom_file import DicomFile, Frame, is_dicom, open_dicom_file, read_frames

# How far a slice may lie from its place on an even grid, in steps: positions are rounded.
_SLACK = 0.15


def dicom_images(folder: Path) -> list[DicomFile]:
    """The DICOM images directly in `folder`."""
    listed = entries(folder, lambda path: path.suffix.lower() not in IMAGE_SUFFIXES)
    found = [path for path in listed if is_dicom(path)]
    patterns = {name_pattern(path) + path.suffix.lstrip(".0123456789") for path in found}
    for path in set(listed) - set(found):
        if path.is_file() and name_pattern(path) + path.suffix.lstrip(".0123456789") in patterns:
            raise UnrollkitError(f"{path} is named like the DICOM files, but truncated or damaged.")
    return [file for file in map(open_dicom_file, found) if file]


def open_dicom(path: Path, images: list[DicomFile]) -> VolumeFile:
    """The volume of the one series among `images`, which lie at `path`."""
    if not images:
        raise UnrollkitError(f"{path} is a DICOM file without an image. Give the series' folder.")
    files, notes = _one_series(path, images)
    first = files[0].frames[0]
    for file in files:
        _check_alike(file, files[0])
    slices = [frame for file in files for frame in file.frames]
    shape = (len(slices), *files[0].plane)
    check_size(path, shape)
    order, step, placing = _order(slices)
    places, frames = np.argsort(order), [slices[index] for index in order]

    def load() -> np.ndarray:
        values = np.empty(shape, np.float32)
        for place, plane in zip(places, chain.from_iterable(map(read_frames, files)), strict=True):
            values[place] = plane
        return values

    # Some scanners say CT and store other units. This intercept is what makes air −1000.
    hounsfield = files[0].modality == "CT" and -1100 <= first.intercept <= -1000
    return VolumeFile(
        f"DICOM {files[0].modality}".strip(),
        tuple(dict.fromkeys(frame.path for frame in frames)),
        shape,
        as_spacing((step, *first.pixel)),
        load,
        (*notes, *placing),
        _affine(frames, step),
        air=-1000.0 if hounsfield else None,
        subjects=files[0].subjects,
    )


def _affine(frames: list[Frame], step: float) -> np.ndarray | None:
    """It keeps the shear of a tilted gantry."""
    first, last = frames[0], frames[-1]
    if (len(first.orientation), len(first.position), len(first.pixel)) != (6, 3, 2):
        return None
    across, down = np.reshape(first.orientation, (2, 3))
    up = np.subtract(last.position, first.position) / max(len(frames) - 1, 1)
    up = up if up.any() else np.cross(across, down) * step
    return placed(np.c_[across * first.pixel[1], down * first.pixel[0], up], first.position, LPS)


def _one_series(path: Path, images: list[DicomFile]) -> tuple[list[DicomFile], list[str]]:
    groups: dict[str, list[DicomFile]] = defaultdict(list)
    kept = [file for file in images if not file.is_localizer] or images
    for file in kept:
        groups[file.series].append(file)
    if len(groups) == sum(len(file.frames) for file in kept):  # Some writers make up a UID a file.
        groups = {"": kept}
    counts = {uid: sum(len(file.frames) for file in group) for uid, group in groups.items()}
    main, *others = sorted(groups, key=counts.__getitem__, reverse=True)
    # A stray that is placed and sized like the slices may be one of them.
    alike = any(_grid(groups[uid][0]) == _grid(groups[main][0]) for uid in others)
    if alike or others and counts[others[0]] > min(STRAYS, counts[main] - 1):
        found = ", ".join(
            f"{counts[uid]} slices with {groups[uid][0].path.name}" for uid in (main, *others[:4])
        )
        raise UnrollkitError(
            f"{path} holds {len(groups)} DICOM series ({found}). Give each a folder of its own."
        )
    chosen = {file.path for file in groups[main]}
    left = [file.path.name for file in images if file.path not in chosen]
    notes = [f"Left out as localizers or of other series: {', '.join(left[:5])}."] if left else []
    return groups[main], notes


def _grid(file: DicomFile) -> tuple[object, ...]:
    return file.plane, file.frames[0].orientation, file.frames[0].pixel


def _check_alike(file: DicomFile, model: DicomFile) -> None:
    if file.unfit:
        raise UnrollkitError(f"{file.path} is {file.unfit}. Convert it to a grey volume first.")
    if file.plane != model.plane:
        raise UnrollkitError(
            f"{file.path} has size {sizes(file.plane)}, and {model.path.name} {sizes(model.plane)}."
        )
    for frame in file.frames:
        for what, field in {"orientation": "orientation", "pixel size": "pixel"}.items():
            own, usual = getattr(frame, field), getattr(model.frames[0], field)
            if len(own) != len(usual) or not np.allclose(own, usual, 1e-3, 1e-3):
                raise UnrollkitError(
                    f"{file.path} and {model.path.name} differ in {what}: they are not one volume."
                )


def _order(slices: list[Frame]) -> tuple[np.ndarray, float, list[str]]:
    """Which slice comes first, second and so on; the step between them; and notes."""
    first, names = slices[0], [frame.path for frame in slices]
    if len(slices) == 1:
        return np.arange(1), first.thickness, []
    is_placed = len(first.orientation) == 6 and all(len(frame.position) == 3 for frame in slices)
    if len({*names}) == 1 and not (is_placed and slices[1].position != first.position):
        if is_placed and any(vars(f) != vars(first) for f in slices) or math.isnan(first.thickness):
            raise UnrollkitError(f"{names[0]} does not place its frames: it may be a time series.")
        return np.arange(len(slices)), first.thickness, ["Its unplaced frames are kept in order."]
    if len({len(frame.position) for frame in slices}) > 1:
        lacking = min(slices, key=lambda frame: len(frame.position))
        raise UnrollkitError(f"{lacking.path} has no position, unlike the other slices.")
    if not is_placed:
        if not all(frame.number for frame in slices):
            raise UnrollkitError(f"{names[0]}: the slices have neither positions nor numbers.")
        order, _ = _even(np.array([frame.number[0] for frame in slices]), names, "instance numbers")
        return order, first.thickness, ["The slices have no positions: ordered by instance number."]
    normal = np.cross(first.orientation[:3], first.orientation[3:])
    if not abs(np.linalg.norm(normal) - 1) < 0.01:
        raise UnrollkitError(f"{names[0]} is damaged: its orientation is not two unit vectors.")
    positions = np.array([frame.position for frame in slices])
    order, step = _even(positions @ normal, names, "mm")
    across = positions[order[-1]] - positions[order[0]]
    tilt = math.degrees(math.atan2(np.linalg.norm(np.cross(across, normal)), across @ normal))
    sheared = f"The gantry was tilted by {tilt:.1f}°. The volume is left sheared by that angle."
    return order, step, [sheared] if tilt > 0.5 else []


def _even(heights: np.ndarray, names: list[Path], unit: str) -> tuple[np.ndarray, float]:
    order = np.argsort(heights, kind="stable")
    steps, step = np.diff(heights[order]), np.ptp(heights) / (len(heights) - 1)
    if not steps.min() > 0.01 * step:
        one, other = (names[index] for index in order[steps.argmin() :][:2])
        raise UnrollkitError(
            f"{one} and {other.name} have slices at one place. Keep one time point, echo or copy."
        )
    if np.abs(np.cumsum(steps - step)).max() > _SLACK * step:
        usual = np.sort(steps)[(len(steps) - 1) // 2]
        odd = np.abs(steps - usual).argmax()
        one, other = (names[index] for index in order[odd:][:2])
        raise UnrollkitError(
            f"{one} and {other.name} lie {steps[odd]:g} {unit} apart, and other slices {usual:g}. "
            "A slice is missing, or the spacing is uneven."
        )
    return order, round(float(step), 6)
