"""The user's own CT scanner, for simulated scans: the setting `data.geometry`. No torch here."""

import math
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.ct.coverage import spread_views
from unrollkit.io.ct.described import DescribedScan
from unrollkit.io.ct.description import YAML_SUFFIXES, AngleSteps, Description
from unrollkit.io.ct.frames import MAX_VIEWS, Frames, StoredViews
from unrollkit.io.ct.scans import open_ct_scan
from unrollkit.io.layout import read_keys, validated
from unrollkit.io.text import load_yaml
from unrollkit.operators.box import Shape
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry


@lru_cache(8)
def read_scanner(path: Path) -> ConeBeamGeometry:
    """All the views of a scan description. Of its images, only the headers are read."""
    keys = load_yaml(path) if path.suffix.lower() in YAML_SUFFIXES else None
    if isinstance(keys, dict) and "projections" not in keys:
        return _without_images(path).geometry
    return open_ct_scan(path).geometry


def _without_images(path: Path) -> DescribedScan:
    keys = read_keys(path, [*Description.model_fields, "detector_shape"])
    shape = keys.pop("detector_shape", None)
    values = {} if keys.keys() & {"air", "flats"} else {"values": "line_integrals"}
    given = validated(Description, path, {"projections": "", **values, **keys})
    angles = given.angles
    if isinstance(angles, AngleSteps):
        count = min(MAX_VIEWS, math.ceil(360 / abs(angles.step) - 1e-3))
        angles = (angles.start + angles.step * np.arange(count)).tolist()
    sides = shape if isinstance(shape, list) and len(shape) == 2 else [0, 0]
    if not isinstance(angles, list) or not all(type(n) is int and n >= given.bin for n in sides):
        raise UnrollkitError(
            f"{path} names no projections, so it needs detector_shape: [rows, columns], and "
            "angles as {start: 0, step: 1} or as a list."
        )
    frames = Frames([""] * len(angles), (sides[0], sides[1]), lambda: iter(()))
    return DescribedScan(path, given, StoredViews("", [path], frames), np.array(angles), None)


def _turned(view: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """One view's 12 numbers, turned about z by each of the angles (in radians)."""
    x, y, z = view.reshape(4, 3).T
    plane = (x + 1j * y) * np.exp(1j * angles)[:, None]
    return np.stack([plane.real, plane.imag, z + 0 * plane.real], axis=2).reshape(-1, 12)


def _even_step(vectors: np.ndarray) -> float | None:
    """The angle between the views, if each is the one before it turned about z."""
    angles = np.unwrap(np.arctan2(vectors[:, 1], vectors[:, 0]))
    step = (angles[-1] - angles[0]) / max(1, len(angles) - 1)
    even = _turned(vectors[0], step * np.arange(len(angles)))
    return step if step and np.allclose(even, vectors, rtol=1e-7, atol=1e-6) else None


def most_views(path: Path) -> float:
    vectors = read_scanner(path).vectors
    return math.inf if _even_step(vectors) else len(vectors)


def own_scanner(path: Path, shape: Shape, views: int) -> ConeBeamGeometry:
    """`views` views, spread over the scanner's orbit, of a volume of `shape` of its voxels."""
    whole = replace(read_scanner(path), volume_shape=shape)
    if (step := _even_step(whole.vectors)) is None:
        return whole.select(spread_views(path, whole.views, views))
    angles = np.arange(views) * step * whole.views / views
    return replace(whole, vectors=_turned(whole.vectors[0], angles))


def describe_scanner(path: Path, shape: Shape) -> str:
    """What is simulated, as a note for the results. A scanner that cannot be is refused."""
    whole = read_scanner(path)
    voxel, seen = whole.voxel_size, whole.volume_shape
    if math.hypot(*shape[1:]) * voxel / 2 >= np.hypot(*whole.vectors[:, :2].T).min():
        raise UnrollkitError(
            f"With voxels of {voxel:.4g} mm, data.shape={list(shape)} reaches the source of "
            f"{path}. Lower data.shape, or voxel_size in that file."
        )
    rows, columns = whole.detector_shape
    note = (
        f"The scans are simulated for the scanner of {path.name}, with {rows}x{columns} pixels "
        f"and voxels of {voxel:.4g} mm."
    )
    if not 0.67 < max(shape[1:]) / max(seen[1:]) < 1.1 or shape[0] > 1.1 * seen[0]:
        note += (
            f" Its own volume is {list(seen)} voxels, and data.shape is {list(shape)}. To match "
            "them, change data.shape, or voxel_size and bin in that file."
        )
    return note


def refined(geometry: ConeBeamGeometry, finer: int) -> ConeBeamGeometry:
    """The same scan with `finer` times as many pixels and voxels along each side."""
    vectors = geometry.vectors.copy()
    vectors[:, 6:] /= finer
    detector, shape = (
        [n * finer for n in sides] for sides in (geometry.detector_shape, geometry.volume_shape)
    )
    return ConeBeamGeometry(vectors, detector, shape, geometry.voxel_size / finer)
