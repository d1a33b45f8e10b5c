"""NXtomo and Data Exchange, the two layouts of tomography in HDF5."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import MILLIMETRES, check_real, check_size, reading, suffix
from unrollkit.io.ct.frames import MAX_VIEWS, Frames, StoredViews
from unrollkit.operators.cone_beam.geometry import FAR

_NEXUS_SUFFIXES = (".nxs", ".nx")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", *_NEXUS_SUFFIXES)
_DETECTOR = "instrument/detector"
_BYTES_AT_ONCE = 2**28


def is_tomography(path: Path) -> bool:
    with suppress(UnrollkitError), reading(path), h5py.File(path, "r") as file:
        if "exchange" in file or _entries(file):
            return True
    return suffix(path) in _NEXUS_SUFFIXES


def open_tomography(path: Path) -> StoredViews:
    with reading(path), h5py.File(path, "r") as file:
        found = _entries(file)
        if len(found) > 1 or not found and "exchange" not in file:
            raise UnrollkitError(
                f"{path} holds {len(found)} NXtomo entries and no Data Exchange scan. "
                "Save each scan in a file of its own."
            )
        scan = _Scan(path, found[0] if found else file)
        stored = _nxtomo(scan) if found else _data_exchange(scan)
    if any(each and each.shape != stored.views.shape for each in (stored.flats, stored.darks)):
        raise UnrollkitError(f"{path}: the flats or darks differ in size from the views.")
    # A description needs `flats` or `air`. These flats are no pattern: `stored` holds them.
    stored.keys |= {"axis_offset": "auto"} | ({"flats": "own"} if stored.flats else {"air": "auto"})
    stored.files, stored.notes = scan.files, scan.notes
    return stored


def _entries(file: h5py.File) -> list[h5py.Group]:
    """The entries, or else the subentries, that say that they are NXtomo or have its image keys."""

    def groups(parent: h5py.Group) -> list[h5py.Group]:
        return [item for item in map(parent.get, parent) if isinstance(item, h5py.Group)]

    def is_entry(group: h5py.Group) -> bool:
        definition = group.get("definition", group.attrs.get("definition", ""))
        return _text(definition) == "nxtomo" or f"{_DETECTOR}/image_key" in group

    found = [[*filter(is_entry, groups(top))] or [top] * is_entry(top) for top in groups(file)]
    return list({group.id: group for each in found for group in each}.values())


def _text(value: Any) -> str:
    """An attribute or a small data set as text in lower case, however it is stored."""
    parts = np.ravel(value) if np.size(value) in (1, 2, 3) else np.array([])
    words = (p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)
    return ":".join(words).strip().lower()


def _unit(data: h5py.Dataset) -> str:
    return _text(data.attrs.get("units", data.attrs.get("unit", "")))


class _Scan:
    """A scan's group. It gathers the files that links lead to, and notes on what it assumed."""

    def __init__(self, path: Path, group: h5py.Group) -> None:
        self.path, self.group, self.files, self.notes = path, group, [path], list[str]()

    def find(self, *names: str) -> h5py.Dataset | None:
        return next((self.group[name] for name in names if name in self.group), None)

    def need(self, *names: str) -> h5py.Dataset:
        if (found := self.find(*names)) is None:
            raise UnrollkitError(f"{self.path} lacks {' or '.join(names)}.")
        return found

    def numbers(self, data: h5py.Dataset, count: int | None = None) -> np.ndarray:
        check_real(self.path, data.dtype)
        if not 0 < data.size <= MAX_VIEWS or data.size != (count or data.size):
            raise ValueError(f"{data.name} has {data.size:,} values, for {count or 'its'} images")
        return np.ravel(data[()]).astype(np.float64)

    def millimetres(self, data: h5py.Dataset) -> float:
        """The size of a data set's unit."""
        if not (unit := _unit(data).removesuffix("s")):
            self.notes.append(f"{data.name} has no unit, and counts as mm.")
        elif unit not in MILLIMETRES:
            raise UnrollkitError(f"{self.path}: {data.name} is in {unit[:20]!r}, not a length.")
        return MILLIMETRES.get(unit, 1.0)

    def length(self, *names: str) -> float | None:
        """The size in mm of the first of these that is stated. Zero and NaN mean "not known"."""
        for data in filter(None, map(self.find, names)):
            if 0 < (size := abs(float(self.numbers(data)[0]))) < np.inf:
                return size * self.millimetres(data)
        return None

    def degrees(self, data: h5py.Dataset, count: int, chosen: Any = ...) -> list[float]:
        angles, unit = self.numbers(data, count)[chosen], _unit(data)
        if not unit:
            unit = "radians" if np.ptp(angles) < 6.5 else "degrees"
            self.notes.append(f"{data.name} has no unit, and counts as {unit}.")
        if not unit.startswith(("deg", "°", "rad")):
            raise UnrollkitError(f"{self.path}: {data.name} is in {unit[:20]!r}, not an angle.")
        return (np.degrees(angles) if unit.startswith("rad") else angles).tolist()

    def frames(self, data: h5py.Dataset, chosen: np.ndarray | None = None, axis: int = 0) -> Frames:
        """The `chosen` images of a stack along `axis`, or all. One image is a stack too."""
        sides = [*data.shape]
        count = sides.pop(axis) if data.ndim == 3 else 1
        if len(sides) != 2 or count > MAX_VIEWS:
            raise ValueError(f"{data.name} must be a stack of at most {MAX_VIEWS:,} images")
        check_real(self.path, data.dtype)
        check_size(self.path, sides)
        holder, name, (rows, columns) = Path(data.file.filename), data.name, sides
        sources = [source.file_name for source in data.virtual_sources()] if data.is_virtual else []
        for file in (holder, *(holder.parent / source for source in sources if source != ".")):
            if not file.exists():  # HDF5 would silently fill in for it.
                raise UnrollkitError(f"{self.path} keeps images in {file}, which is missing.")
            self.files.append(file)
        indices = np.arange(count) if chosen is None else chosen
        at_once = max(1, _BYTES_AT_ONCE // (8 * rows * columns))

        def read() -> Iterator[np.ndarray]:
            with reading(holder), h5py.File(holder, "r") as file:
                stack = file[name] if file[name].ndim == 3 else np.expand_dims(file[name], axis)
                for start in range(0, len(indices), at_once):
                    part: Any = (*[slice(None)] * axis, indices[start : start + at_once])
                    yield from np.moveaxis(stack[part], axis, 0).astype(np.float32)

        return Frames([f"{self.path}, image {index}" for index in indices], (rows, columns), read)


def _nxtomo(scan: _Scan) -> StoredViews:
    data = scan.need(f"{_DETECTOR}/data", "data/data")
    # The first marks the views taken for alignment with −1, where the others count them as views.
    key = scan.need(f"{_DETECTOR}/image_key_control", f"{_DETECTOR}/image_key", "data/image_key")
    kinds = scan.numbers(key, len(data))
    chosen = [np.flatnonzero(kinds == kind) for kind in range(3)]
    if len(chosen[0]) < 2:
        raise UnrollkitError(f"{scan.path} has {len(chosen[0])} projections (image_key 0).")
    views, flats, darks = (scan.frames(data, indices) for indices in chosen)
    angles = scan.need("sample/rotation_angle", "data/rotation_angle")
    keys: dict[str, Any] = {"angles": scan.degrees(angles, len(data), chosen[0])}

    pixel, height = (scan.length(f"{_DETECTOR}/{axis}_pixel_size") for axis in "xy")
    near, behind = scan.length("instrument/source/distance"), scan.length(f"{_DETECTOR}/distance")
    magnification = 1 + behind / near if near and behind else 1.0
    at_sample = pixel and pixel / magnification
    if near and at_sample and near < FAR * max(views.shape) * at_sample:
        scan.need(f"{_DETECTOR}/distance")
        far = near * magnification
        keys |= {"source_to_axis": near, "source_to_detector": far, "pixel_size": pixel}
    else:
        at_sample = scan.length("sample/x_pixel_size") or at_sample
        keys |= {"beam": "parallel", "pixel_size": at_sample}
    for place in filter(None, (scan.find(f"sample/{axis}_translation") for axis in "xyz")):
        moved = np.ptp(scan.numbers(place)[chosen[0]]) if place.size == len(data) else 0
        if moved > 0 and moved * scan.millimetres(place) > (at_sample or 0):
            raise UnrollkitError(
                f"{scan.path}: {place.name} changes during the scan, as in a helix. Save the "
                "images as TIFF files, and describe them in a YAML file with vectors."
            )
    if not near:
        scan.notes.append("No source distance is stated, so the beam counts as parallel.")
    aspect = height / pixel if pixel and height else 1.0
    return StoredViews("NXtomo", [], views, flats, darks, keys, aspect=aspect)


def _data_exchange(scan: _Scan) -> StoredViews:
    def stack(data: h5py.Dataset) -> Frames:
        order = _text(data.attrs.get("axes", "")) or "theta:y:x"
        names = [part.strip().partition("_")[0] for part in order.split(":")]
        if [part for part in names if part != "theta"] != ["y", "x"]:
            raise ValueError(f"{data.name} has axes {order[:40]!r}, not 'theta:y:x'")
        return scan.frames(data, axis=names.index("theta") if "theta" in names else 0)

    views = stack(scan.need("exchange/data"))
    found = map(scan.find, ("exchange/data_white", "exchange/data_dark"))
    flats, darks = (stack(data) if data else None for data in found)
    instrument = "measurement/instrument"
    pixel, height = (scan.length(f"{instrument}/detector/actual_pixel_size_{a}") for a in "xy")
    lens = (f"{instrument}/{group}objective/resolution" for group in ("detection_system/", ""))
    keys: dict[str, Any] = {"beam": "parallel", "pixel_size": pixel or scan.length(*lens)}
    if theta := scan.find("exchange/theta"):
        keys["angles"] = scan.degrees(theta, len(views))
    aspect = height / pixel if pixel and height else 1.0
    return StoredViews("Data Exchange", [], views, flats, darks, keys, aspect=aspect)
