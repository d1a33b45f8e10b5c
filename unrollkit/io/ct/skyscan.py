"""Bruker SkyScan's .log file, which describes the numbered TIFF images beside it."""

from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import first_bytes
from unrollkit.io.ct.frames import StoredViews, numbered_views
from unrollkit.io.ct.ini import IniSection
from unrollkit.operators.cone_beam.geometry import FAR


def is_skyscan(path: Path) -> bool:
    start = first_bytes(path, 20_000).replace(b"\0", b"").lower()
    return b"[acquisition]" in start and b"rotation step" in start


def projections_of(path: Path) -> list[Path]:
    """NAME0000.tif onwards. None lie beside the copy of a log among reconstructed slices."""
    given, own = IniSection(path, "Acquisition", "SkyScan"), "_rec" not in path.stem.lower()
    return given.images(
        path.parent, given.text.get("Filename Prefix", path.stem), *[path.stem] * own
    )


def open_skyscan(path: Path) -> StoredViews:
    given = IniSection(path, "Acquisition", "SkyScan")
    if (orbit := given.text.get("Scanning Trajectory", "round")).lower() != "round":
        raise UnrollkitError(
            f"{path} describes a {orbit[:20]} scan; only ROUND ones are read. Describe its images "
            "in a YAML file with vectors."
        )
    shape = given.count("Number of Rows"), given.count("Number of Columns")
    count, step = given.count("Number of Files"), given.positive("Rotation Step (deg)")
    if not (files := projections_of(path)):
        raise UnrollkitError(f"None of the {count:,} projections of {path} lies beside it.")
    repeats = abs((count - 1) * step - 360) < step / 2  # A full turn ends with its first view.
    views = numbered_views(path, files, shape, count, "files", count - repeats)
    scaled = "Scaled " * ("Scaled Image Pixel Size (um)" in given.text)
    voxel = given.positive(f"{scaled}Image Pixel Size (um)") / 1000
    near = given.positive("Object to Source (mm)")
    keys: dict[str, Any] = {"beam": "parallel", "pixel_size": voxel}
    if near < FAR * max(shape) * voxel:
        far = given.positive("Camera to Source (mm)")
        keys = {"source_to_axis": near, "source_to_detector": far, "pixel_size": voxel * far / near}
    air = given.number("Reference Intensity", 0) or "auto"
    keys |= {"angles": {"step": step}, "air": air, "axis_offset": "auto"}
    if abs(shift := given.number("Optical Axis (line)") - shape[0] / 2) > shape[0]:
        raise UnrollkitError(f"{path}: its Optical Axis (line) lies far outside the images.")
    return StoredViews("SkyScan", (path, *files), views, keys=keys, central_row=shift)
