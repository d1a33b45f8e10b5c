"""Frames, lengths and angles in HDF5 files, for NXtomo and Data Exchange."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import MILLIMETRES, check_real, check_size, reading, sizes
from unrollkit.io.ct.frames import MAX_VIEWS, Frames

_BYTES_AT_ONCE = 2**28


def text(value: Any) -> str:
    """An attribute or a small data set as text, however it is stored."""
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size == 1 else ""
    first = np.ravel(value)[0] if np.size(value) else ""
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()


class Reader:
    """One open file. It gathers the files that links lead to, and notes on what it assumed."""

    def __init__(self, path: Path, group: h5py.Group) -> None:
        self.path, self.group = path, group
        self.files, self.notes = {path: None}, list[str]()

    def find(self, *names: str) -> str | None:
        """The first of these data sets that exists."""
        return next((n for n in names if isinstance(self.group.get(n), h5py.Dataset)), None)

    def need(self, *names: str) -> str:
        if (found := self.find(*names)) is None:
            link = self.group.get(names[0], getlink=True) if names[0] in self.group else None
            is_linked = isinstance(link, h5py.ExternalLink)
            cause = f", or {link.filename}, which holds it" if link and is_linked else ""
            raise UnrollkitError(f"{self.path} lacks {self._full(names[0])}{cause}.")
        return found

    def _full(self, name: str) -> str:
        return f"{self.group.name.rstrip('/')}/{name}"

    def numbers(self, name: str, count: int | None = None) -> np.ndarray:
        data = self.group[name]
        check_real(self.path, data.dtype)
        if not 0 < data.size <= MAX_VIEWS or data.size != (count or data.size):
            raise UnrollkitError(
                f"{self.path}: {name} has {data.size:,} values, for {count or 'its'} images."
            )
        return np.ravel(data[()]).astype(np.float64)

    def _unit(self, name: str) -> str:
        attributes = self.group[name].attrs
        return text(attributes.get("units", attributes.get("unit", ""))).lower()

    def lengths(self, name: str) -> np.ndarray:
        """In mm."""
        unit = self._unit(name).removesuffix("s")
        if not unit:
            self.notes.append(f"{name} has no unit, and counts as mm.")
        elif unit not in MILLIMETRES:
            raise UnrollkitError(f"{self.path}: {name} is in {unit[:20]!r}, which is no length.")
        return self.numbers(name) * MILLIMETRES.get(unit, 1.0)

    def length(self, *names: str) -> float | None:
        """The size in mm of the first of these that is stated. Zero and NaN mean "not known"."""
        for name in filter(self.find, names):
            if 0 < abs(self.numbers(name)[0]) < np.inf:
                return abs(float(self.lengths(name)[0]))
        return None

    def angles(
        self, name: str, count: int, chosen: np.ndarray | slice = slice(None)
    ) -> list[float]:
        """In degrees."""
        angles, unit = self.numbers(name, count)[chosen], self._unit(name)
        if not np.isfinite(angles).all():
            raise UnrollkitError(f"{self.path}: {name} holds NaN or infinite angles.")
        if unit and not unit.startswith(("deg", "°", "rad")):
            raise UnrollkitError(f"{self.path}: {name} is in {unit[:20]!r}, which is no angle.")
        in_radians = unit.startswith("rad") if unit else np.ptp(angles) < 6.5
        if not unit:
            self.notes.append(
                f"{name} has no unit, and counts as {'radians' if in_radians else 'degrees'}."
            )
        return (np.degrees(angles) if in_radians else angles).tolist()

    def count(self, name: str, axis: int = 0) -> int:
        """The images in a stack, whose size is checked."""
        data = self.group[name]
        check_real(self.path, data.dtype)
        if data.ndim not in (2, 3) or data.ndim == 3 and data.shape[axis] > MAX_VIEWS:
            raise UnrollkitError(
                f"{self.path}: {name} has size {sizes(data.shape)}; it must be a stack of at most "
                f"{MAX_VIEWS:,} images."
            )
        return data.shape[axis] if data.ndim == 3 else 1

    def frames(self, name: str, chosen: np.ndarray | None = None, axis: int = 0) -> Frames:
        """The `chosen` images of a stack along `axis`, or all."""
        path, full, data = self.path, self._full(name), self.group[name]
        indices = np.arange(self.count(name, axis)) if chosen is None else chosen
        rows, cols = (n for i, n in enumerate(data.shape) if i != axis or data.ndim == 2)
        check_size(path, (rows, cols))
        self._add_files(data)
        at_once = max(1, _BYTES_AT_ONCE // (8 * rows * cols))

        def read() -> Iterator[np.ndarray]:
            with reading(path), h5py.File(path, "r") as file:
                stack = file[full]
                for start in range(0, len(indices), at_once):
                    part = indices[start : start + at_once]
                    if stack.ndim == 2:
                        block = stack[()][None]
                    else:
                        block = np.moveaxis(stack[(*[slice(None)] * axis, part)], axis, 0)
                    yield from block.astype(np.float32)

        return Frames([f"{path}, image {index} of {name}" for index in indices], (rows, cols), read)

    def _add_files(self, data: h5py.Dataset) -> None:
        holder = Path(data.file.filename)
        sources = [source.file_name for source in data.virtual_sources()] if data.is_virtual else []
        for file in (holder, *(holder.parent / name for name in sources if name != ".")):
            if not file.exists():  # HDF5 would silently fill in for it.
                raise UnrollkitError(f"{self.path} keeps images in {file}, which is missing.")
            self.files[file] = None
