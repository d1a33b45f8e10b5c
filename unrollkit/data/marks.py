"""Marks tell that two volumes show the same thing: equal values, one subject, or one group.

A model stores the marks of what it has seen, each with its side of the split.
"""

from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase

import numpy as np

from unrollkit.files import digest
from unrollkit.io.ct.scans import open_ct_scan
from unrollkit.io.ct.walnut import Walnut
from unrollkit.io.discover import Source
from unrollkit.io.kspace import KSpaceFile
from unrollkit.io.volumes import read_volume

SIDES = ("train", "validation", "test")
#: From a mark to its side.
Sides = Mapping[str, str]


def _scrambled(values: np.ndarray) -> np.ndarray:
    """An integer for each value. Their sums are exact, and do not depend on the order."""
    bits = (values.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.uint64)
    for _ in range(2):
        bits *= np.uint64(0x9E3779B97F4A7C15)
        bits ^= bits >> np.uint64(32)
    return bits


def volume_mark(volume: np.ndarray) -> str:
    """Formats differ in the order and the direction of the axes, so neither counts."""
    z, y, x = (np.zeros(side, np.uint64) for side in volume.shape)
    for index, plane in enumerate(map(_scrambled, volume)):
        z[index], y, x = plane.sum(), y + plane.sum(1), x + plane.sum(0)
    profiles = sorted(min(sums.tolist(), sums.tolist()[::-1]) for sums in (z, y, x))
    return f"values:{digest(profiles)[:16]}"


def values_mark(source: Source) -> str:
    """Of the numbers that the files hold, whatever their format, layout file or description."""
    if source.kind == "volume":
        return volume_mark(read_volume(source.path))
    if source.kind == "kspace":
        stored = KSpaceFile(source.path).stored
        values = stored.take((slice(None),) * len(stored.shape))
        parts: Iterable[np.ndarray] = (
            p for row in np.atleast_2d(values) for p in (row.real, row.imag)
        )
    elif isinstance(scan := open_ct_scan(source.path), Walnut):
        assert scan.truth is not None
        return volume_mark(scan.truth.load())
    else:
        parts = scan.stored.views.read()
    return f"values:{sum(int(_scrambled(part).sum()) for part in parts) % 2**64:016x}"


def subject_mark(subject: str) -> str:
    """A digest, so that a model names no patient."""
    return f"subject:{digest(subject)[:16]}"


def group_marks(names: Iterable[str], patterns: Iterable[str]) -> set[str]:
    """Of the patterns of `data.groups` that match any of a volume's names."""
    return {f"group:{p}" for p in patterns if any(fnmatchcase(name, p) for name in names)}


def patterns_in(sides: Sides) -> list[str]:
    return [mark.removeprefix("group:") for mark in sides if mark.startswith("group:")]


def side_of(marks: Iterable[str], sides: Sides) -> str | None:
    """The side that any of the marks was on. Training comes first, as it sees the most."""
    return min((sides[mark] for mark in marks if mark in sides), key=SIDES.index, default=None)


def joined(*known: Sides) -> dict[str, str]:
    """Every mark, on the side that saw the most of it."""
    pairs = (pair for sides in known for pair in sides.items())
    return dict(sorted(pairs, key=lambda pair: (-SIDES.index(pair[1]), pair[0])))
