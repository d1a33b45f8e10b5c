"""Recognising and opening CT scans: a YAML description, a scanner's own file, or both."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_size, entries, existing, suffix
from unrollkit.io.ct.described import DescribedScan
from unrollkit.io.ct.description import YAML_SUFFIXES, AngleSteps, Description
from unrollkit.io.ct.frames import StoredViews, image_frames, matches
from unrollkit.io.ct.rtk import is_rtk, open_rtk
from unrollkit.io.ct.scanners import is_skyscan, open_nikon, open_skyscan, skyscan_images
from unrollkit.io.ct.synchrotron import HDF5_SUFFIXES, is_tomography, open_tomography
from unrollkit.io.ct.vectors import check_vectors, read_angles, read_vectors
from unrollkit.io.ct.walnut import Walnut, is_walnut
from unrollkit.io.images import check_no_gap, common_shape, series
from unrollkit.io.layout import read_keys, validated
from unrollkit.io.text import load_yaml

CT_FORMATS = (
    "a Walnut-CBCT folder, a YAML file that describes projections, a Nikon .xtekct file, "
    "a SkyScan .log, an RTK geometry, NXtomo, Data Exchange"
)
#: By extension: whether a file is of the format, and how to open it.
SCANNER_FILES: dict[str, tuple[Callable[[Path], bool], Callable[[Path], StoredViews]]] = {
    ".xtekct": (bool, open_nikon),
    ".xml": (is_rtk, open_rtk),
    ".log": (is_skyscan, open_skyscan),
    **dict.fromkeys(HDF5_SUFFIXES, (is_tomography, open_tomography)),
}
_KEYS = tuple(Description.model_fields)
_GRID = ("volume_shape", "voxel_size")
#: What a user's key takes the place of, among the keys that a scanner's file states.
_REPLACES = {
    "air": ("flats", "values"),
    "flats": ("air", "values"),
    "vectors": ("angles", "axis_offset", "beam", "source_to_axis", "source_to_detector"),
    "source_to_axis": ("beam", *_GRID),
    "beam": ("source_to_axis", "source_to_detector", *_GRID),
    **dict.fromkeys(("bin", "pixel_size", "source_to_detector", *_GRID), _GRID),
}


def is_ct_scan(path: Path) -> bool:
    """Whether a file holds or describes a CT scan, or a folder is a walnut."""
    if path.is_dir():
        return is_walnut(path)
    if suffix(path) in YAML_SUFFIXES:
        return _is_description(path)
    return suffix(path) in SCANNER_FILES and SCANNER_FILES[suffix(path)][0](path)


def _is_description(path: Path) -> bool:
    """Whether a YAML file means to describe a scan, unlike a scanner's log or a search space."""
    try:
        content = load_yaml(path)
    except UnrollkitError:
        if path.is_file() and b"projections" in path.read_bytes().replace(b"\0", b""):
            raise
        return False
    keys = set(content) if isinstance(content, dict) else set()
    return "projections" in keys or len(keys & set(_KEYS)) > 3


def ct_scans_in(folder: Path) -> list[Path]:
    """The CT scans directly in `folder`. A scanner's file yields to a YAML file that names it."""
    found = [path for path in entries(folder) if not path.is_dir() and is_ct_scan(path)]
    named = [scanner_file(p, read_keys(p, _KEYS)) for p in found if suffix(p) in YAML_SUFFIXES]
    # A SkyScan log yields to any description, and also lies among reconstructed slices.
    found = [p for p in found if suffix(p) != ".log" or not named and skyscan_images(p)]
    taken, scans = {_measurements(path) for path in named if path}, []
    for path in found:
        if (measurements := _measurements(path)) not in taken:
            taken.add(measurements)
            scans.append(path)
    return scans


def _measurements(path: Path) -> Path:
    """Equal for files of one scan: scanners save such a file for each reconstruction."""
    if suffix(path) == ".log":
        return (skyscan_images(path) or [path])[-1].resolve()
    return (open_nikon(path).files[-1] if suffix(path) == ".xtekct" else path).resolve()


def scanner_file(path: Path, keys: dict[str, Any]) -> Path | None:
    """The scanner's file that a description names in place of images."""
    named = Path(str(keys.get("projections")).replace("\\", "/")).expanduser()
    return path.parent / named if suffix(named) in SCANNER_FILES else None


def open_ct_scan(path: Path) -> DescribedScan:
    """Check the headers of a scan, or of the only one in a folder."""
    if is_walnut(path):
        return Walnut(path)
    if path.is_dir():
        if len(found := ct_scans_in(path)) != 1:
            raise UnrollkitError(f"{path} is not one scan. A CT scan is {CT_FORMATS}.")
        path = found[0]
    keys = {"projections": path.name} if suffix(path) in SCANNER_FILES else read_keys(path, _KEYS)
    file = scanner_file(path, keys)
    given, stored = _scanner_scan(path, existing(file), keys) if file else _image_scan(path, keys)
    if len(stored.views) < 2:
        raise UnrollkitError(f"{path} has {len(stored.views)} views; a scan needs at least two.")
    if given.bin > (most := max(1, min(stored.views.shape) // 2)):
        raise UnrollkitError(f"{path}: bin must be 1 to {most}, not {given.bin}.")
    table = _table(path, given, stored)
    if given.angles is None:
        angles, vectors = None, _upright(path, given, check_vectors(path, table))
    elif len(table) > 8 and 2.5 < np.ptp(table) < 6.5:
        raise UnrollkitError(
            f"{path}: the angles span {np.ptp(table):.3g}, and seem to be in radians. Give degrees."
        )
    else:
        angles, vectors = table, None
    scan = DescribedScan(path, given, stored, angles, vectors)
    try:
        check_size(path, scan.grid[0], 0 if stored.missing else 4)
    except UnrollkitError as error:
        raise UnrollkitError(f"{error} {_hint(file, 'bin: 4') if file else ''}".strip()) from None
    return scan


def _hint(file: Path, line: str) -> str:
    return f"Read a YAML file with the lines `projections: {file.name}` and, say, `{line}`."


def _scanner_scan(path: Path, file: Path, given: dict[str, Any]) -> tuple[Description, StoredViews]:
    stored = SCANNER_FILES[suffix(file)][1](file)
    dropped = {key for name in given for key in _REPLACES.get(name, ())}
    if given.get("values") == "line_integrals":
        dropped |= {"air", "flats"}
    keys = {key: value for key, value in stored.keys.items() if key not in dropped} | given
    if not keys.keys() & {"angles", "vectors"}:
        raise UnrollkitError(f"{file} states no angles. {_hint(file, 'angles: {step: 0.5}')}")
    description = validated(Description, path, keys)
    stored.files = list(dict.fromkeys([path, *stored.files]))
    for key in ("flats", "darks"):
        if key in given:
            stored.files += (images := matches(path, key, given[key]))
            setattr(stored, key, image_frames(images, stored.views.shape))
    return description, stored


def _image_scan(path: Path, keys: dict[str, Any]) -> tuple[Description, StoredViews]:
    given = validated(Description, path, keys)
    flats, darks = matches(path, "flats", given.flats), matches(path, "darks", given.darks)
    matched = matches(path, "projections", given.projections)
    if not (matched := [file for file in matched if file not in flats and file not in darks]):
        raise UnrollkitError(f"{path}: projections matches only the flats and darks.")
    views = series(matched)
    if isinstance(given.angles, AngleSteps):
        check_no_gap(views, "view")
    notes = [f"{file.name} is not of the series of views." for file in set(matched) - set(views)]
    shape = common_shape([*views, *flats, *darks])
    files, kind = [path, *darks, *flats, *views], "images with a YAML description"
    seen, flat, dark = (image_frames(each, shape) for each in (views, flats, darks))
    return given, StoredViews(kind, files, seen, flat, dark, notes=notes)


def _table(path: Path, description: Description, stored: StoredViews) -> np.ndarray:
    """An angle, or twelve numbers, for each view. A file that holds them joins the scan's files."""
    key, views = "vectors" if description.angles is None else "angles", stored.views.names
    if isinstance(given := getattr(description, key), AngleSteps):
        return given.start + given.step * np.arange(len(views))
    if isinstance(given, str):
        stored.files.insert(1, file := path.parent / given.replace("\\", "/"))
        given = read_vectors(file) if key == "vectors" else read_angles(file)
    if len(given) != len(views):
        raise UnrollkitError(
            f"{path} gives {len(given)} {key}, but projections matches {len(views)} images, "
            f"{Path(views[0]).name} to {Path(views[-1]).name}. "
            f"A view or one of the {key} is missing."
        )
    return np.array(given)


def _upright(path: Path, description: Description, vectors: np.ndarray) -> np.ndarray:
    """The user's vectors, checked against the other keys, for images with a vertical axis."""
    source, centre, u, v = np.split(vectors, 4, axis=1)
    if description.rotation_axis == "horizontal":
        u, v = v, u
    upwards = [np.mean(np.abs(step[:, 2]) / np.linalg.norm(step, axis=1)) for step in (u, v)]
    if upwards[0] > upwards[1] or not (centre - source)[:, :2].any(axis=1).all():
        raise UnrollkitError(
            f"{path}: by the vectors, z is not {description.rotation_axis} in the images. "
            "Change rotation_axis; the scan must turn about z."
        )
    implied = {"source_to_axis": source[:, :2], "source_to_detector": centre - source}
    for key, vector in {**implied, "pixel_size": u}.items():
        given, length = getattr(description, key), np.linalg.norm(vector, axis=1).mean()
        if given and abs(given / length - 1) > 0.02:
            raise UnrollkitError(
                f"{path}: {key} is {given:g}, but the vectors give {length:.5g}. Remove the key."
            )
    return np.hstack([source, centre, u, v])
