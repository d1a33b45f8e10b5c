"""Recognising and opening CT scans: a YAML description, a scanner's own file, or both."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_size, entries, existing, suffix
from unrollkit.io.ct.description import YAML_SUFFIXES, AngleSteps, Description, read_description
from unrollkit.io.ct.frames import StoredViews, image_frames, matches
from unrollkit.io.ct.nikon import open_nikon
from unrollkit.io.ct.own_scan import OwnScan
from unrollkit.io.ct.rtk import is_rtk, open_rtk
from unrollkit.io.ct.skyscan import is_skyscan, open_skyscan, projections_of
from unrollkit.io.ct.synchrotron import HDF5_SUFFIXES, is_tomography, open_tomography
from unrollkit.io.ct.vectors import check_vectors, read_angles, read_vectors
from unrollkit.io.ct.walnut import Walnut, is_walnut, open_walnut
from unrollkit.io.images import check_no_gap, common_shape, series
from unrollkit.io.layout import validated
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
    return "projections" in keys or len(keys & set(Description.model_fields)) > 3


def ct_scans_in(folder: Path) -> list[Path]:
    """The CT scans directly in `folder`. A scanner's file yields to a YAML file that names it."""
    found = [path for path in entries(folder) if not path.is_dir() and is_ct_scan(path)]
    named = [scanner_file(p, read_description(p)) for p in found if suffix(p) in YAML_SUFFIXES]
    # A SkyScan log yields to any description, and also lies among reconstructed slices.
    found = [p for p in found if suffix(p) != ".log" or not named and projections_of(p)]
    taken, scans = {_measurements(path) for path in named if path}, []
    for path in found:
        if (measurements := _measurements(path)) not in taken:
            taken.add(measurements)
            scans.append(path)
    return scans


def _measurements(path: Path) -> Path:
    """Equal for files of one scan: scanners save such a file for each reconstruction."""
    if suffix(path) == ".log":
        return (projections_of(path) or [path])[-1].resolve()
    return (open_nikon(path).files[-1] if suffix(path) == ".xtekct" else path).resolve()


def scanner_file(path: Path, keys: dict[str, Any]) -> Path | None:
    """The scanner's file that a description names in place of images."""
    named = Path(str(keys.get("projections")).replace("\\", "/")).expanduser()
    return path.parent / named if suffix(named) in SCANNER_FILES else None


def open_ct_scan(path: Path) -> Walnut | OwnScan:
    """Check the headers of a scan, or of the only one in a folder."""
    if is_walnut(path):
        return open_walnut(path)
    if path.is_dir():
        found = ct_scans_in(path)
        if len(found) != 1:
            raise UnrollkitError(f"{path} is not one scan. A CT scan is {CT_FORMATS}.")
        path = found[0]
    keys = {"projections": path.name} if suffix(path) in SCANNER_FILES else read_description(path)
    if file := scanner_file(path, keys):
        description, stored = _scanner_scan(path, existing(file), keys)
    else:
        description = validated(Description, path, keys)
        stored = _image_scan(path, description)
    shape, count = stored.views.shape, len(stored.views)
    if count < 2:
        raise UnrollkitError(f"{path} has {count} views; a scan needs at least two.")
    if description.bin > (most := max(1, min(shape) // 2)):
        raise UnrollkitError(f"{path}: bin must be 1 to {most}, not {description.bin}.")

    given = description.vectors if description.angles is None else description.angles
    if isinstance(given, AngleSteps):
        table = given.start + given.step * np.arange(count)
    elif isinstance(given, str):
        text = path.parent / given.replace("\\", "/")
        table = read_vectors(text) if description.angles is None else read_angles(text)
        stored = replace(stored, files=(stored.files[0], text, *stored.files[1:]))
    else:
        table = np.array(given)
    _check_count(path, "vectors" if description.angles is None else "angles", len(table), stored)
    if description.angles is None:
        vectors = _upright(path, description, check_vectors(path, table))
        scan = OwnScan(path, description, stored, None, vectors)
    elif count > 8 and 2.5 < np.ptp(table) < 6.5:
        raise UnrollkitError(
            f"{path}: the angles span {np.ptp(table):.3g}, and seem to be in radians. Give degrees."
        )
    else:
        scan = OwnScan(path, description, stored, table, None)
    try:
        check_size(path, scan.grid[0], 0 if stored.missing else 4)
    except UnrollkitError as error:
        raise UnrollkitError(f"{error}{_hint(path, 'bin: 4')}") from None
    return scan


def _hint(path: Path, line: str) -> str:
    """How to state a key for a scanner's file."""
    advice = f" Read a YAML file with the lines `projections: {path.name}` and, say, `{line}`."
    return advice * (suffix(path) in SCANNER_FILES)


def _scanner_scan(path: Path, file: Path, given: dict[str, Any]) -> tuple[Description, StoredViews]:
    stored = SCANNER_FILES[suffix(file)][1](file)
    dropped = {key for name in given for key in _REPLACES.get(name, ())}
    if given.get("values") == "line_integrals":
        dropped |= {"air", "flats"}
    keys = {key: value for key, value in stored.keys.items() if key not in dropped} | given
    if not keys.keys() & {"angles", "vectors"}:
        raise UnrollkitError(f"{file} states no angles.{_hint(file, 'angles: {step: 0.5}')}")
    description = validated(Description, path, keys)
    files = [path, *stored.files]
    for key in given.keys() & {"flats", "darks"}:
        images = matches(path, key, getattr(description, key))
        stored = replace(stored, **{key: image_frames(images, stored.views.shape)})  # type: ignore[arg-type]
        files += images
    return description, replace(stored, files=tuple(dict.fromkeys(files)))


def _image_scan(path: Path, description: Description) -> StoredViews:
    flats, darks = (matches(path, key, getattr(description, key)) for key in ("flats", "darks"))
    matched = matches(path, "projections", description.projections)
    matched = [file for file in matched if file not in flats and file not in darks]
    if len(matched) < 2:
        raise UnrollkitError(f"{path}: projections must match one image per view, and two or more.")
    views = series(matched)
    if isinstance(description.angles, AngleSteps):
        check_no_gap(views, "view")
    notes = [f"{file.name} is not of the series of views." for file in set(matched) - set(views)]
    shape = common_shape([*views, *flats, *darks])
    files, kind = (path, *darks, *flats, *views), "images with a YAML description"
    seen, flat, dark = (image_frames(each, shape) for each in (views, flats, darks))
    return StoredViews(kind, files, seen, flat, dark, notes=tuple(notes))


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


def _check_count(path: Path, key: str, count: int, stored: StoredViews) -> None:
    views = stored.views.names
    if count > len(views) and isinstance(views[0], Path):
        check_no_gap([Path(view) for view in views], "view")
    if count != len(views):
        raise UnrollkitError(
            f"{path} gives {count} {key}, but projections matches {len(views)} images, "
            f"{Path(views[0]).name} to {Path(views[-1]).name}. "
            f"A view or one of the {key} is missing."
        )
