"""Nikon's .xtekct and SkyScan's .log: INI files that describe the TIFF images beside them."""

import configparser
import os
import re
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_size, first_bytes, reading, sizes
from unrollkit.io.ct.frames import MAX_VIEWS, StoredViews, image_frames
from unrollkit.io.images import check_no_gap, common_shape, images_in, series
from unrollkit.io.text import read_text
from unrollkit.operators.cone_beam.geometry import FAR

_MOST_TILT = 2.0
#: Settings of Nikon's own reconstruction, with the values at which they do nothing.
_NOT_APPLIED = {
    **dict.fromkeys(["OffsetX", "OffsetY", "OffsetZ", "DetectorOffsetY", "ObjectTilt"], 0),
    **dict.fromkeys(["Scattering", "CoefX0", "CoefX2", "CoefX3", "CoefX4"], 0),
    "CoefX1": 1,
}


class _Section:
    def __init__(self, path: Path, name: str) -> None:
        text = "\n".join(" ".join(line.split()) for line in read_text(path).split("\n"))
        if not (found := re.search(rf"(?ims)^\[{name}\](.*?)(?=^\[|\Z)", text)):
            raise UnrollkitError(f"{path} has no [{name}] section, so it describes no scan.")
        parser = configparser.ConfigParser(interpolation=None, delimiters="=")
        with reading(path):
            parser.read_string(f"[{name}]{found[1]}", path.name)
        self.path, self.text = path, parser[name]

    def number(self, key: str, default: float | None = None) -> float:
        if (text := self.text.get(key, default)) is None:
            raise UnrollkitError(f"{self.path} lacks {key}. Is it truncated?")
        text = str(text).replace(",", ".").replace("−", "-")
        if not re.fullmatch(r"[-+]?([0-9]{1,12}\.?[0-9]*|\.[0-9]+)([eE][-+]?0?[0-9])?", text):
            raise UnrollkitError(f"{self.path}: {key} must be a number, not {text[:30]!r}.")
        return float(text)

    def positive(self, key: str) -> float:
        if (value := self.number(key)) <= 0:
            raise UnrollkitError(f"{self.path}: {key} must be positive, not {value:g}.")
        return value

    def count(self, key: str) -> int:
        if (value := self.positive(key)) % 1 or value > MAX_VIEWS:
            raise UnrollkitError(f"{self.path}: {key} must be a whole number up to {MAX_VIEWS:,}.")
        return int(value)


def _numbered(folder: Path, *prefixes: str) -> list[Path]:
    """The series of TIFF files with the first of these prefixes that any has."""
    listed = images_in(folder)
    for prefix in prefixes:  # Scanners write a name with µ in it in a Windows code page.
        name = re.escape(prefix).replace("\N{REPLACEMENT CHARACTER}", ".")
        if found := [f for f in listed if re.fullmatch(rf"(?i){name}[0-9]+\.tiff?", f.name)]:
            return series(found)
    return []


def _check_views(path: Path, files: list[Path], count: int, shape: tuple[int, int]) -> None:
    """One more image than `count` is allowed: it repeats the first."""
    check_no_gap(files, "view")
    if len(files) - count not in (0, 1) or common_shape(files[:count]) != shape:
        raise UnrollkitError(
            f"{path} describes {count} images of {sizes(shape)}, but {files[0].parent} holds "
            f"{len(files)} of {sizes(common_shape(files))}, {files[0].name} to {files[-1].name}."
        )


def open_nikon(path: Path) -> StoredViews:
    given = _Section(path, "XTekCT")
    if (unit := given.text.get("Units", "mm")).lower() != "mm":
        raise UnrollkitError(f"{path} has lengths in {unit[:20]!r}; only mm is read.")
    if abs(tilt := given.number("ObjectTilt", 0)) > _MOST_TILT:
        raise UnrollkitError(
            f"{path} has an ObjectTilt of {tilt:g}°, as in laminography. Describe its images in a "
            "YAML file with vectors."
        )
    shape = given.count("DetectorPixelsY"), given.count("DetectorPixelsX")
    check_size(path, shape)
    pixel, count = given.positive("DetectorPixelSizeX"), given.count("Projections")
    inner = path.parent / given.text.get("InputFolderName", "").replace("\\", "/")
    folder = inner if os.path.isdir(inner) else path.parent  # noqa: PTH112 (it never raises)
    names = filter(None, (given.text.get("Name"), path.stem))
    ends = given.text.get("InputSeparator", "_"), "_"
    files = _numbered(folder, *(name + end for name in names for end in ends))
    views = image_frames(files[:count] or [path] * count, shape)
    stored = StoredViews("Nikon", [path, *files[:count]], views)
    if files:
        _check_views(path, files, count, shape)
    else:
        stored.missing = f"None of its {count:,} images is in {folder}."
    stored.aspect = given.positive("DetectorPixelSizeY") / pixel
    stored.keys = {
        "source_to_axis": given.positive("SrcToObject"),
        "source_to_detector": given.positive("SrcToDetector"),
        "pixel_size": pixel,
        "angles": {"start": given.number("InitialAngle"), "step": given.number("AngularStep")},
        "air": given.positive("WhiteLevel"),
        "axis_offset": "auto",
    }
    if "VoxelsX" in given.text and "VoxelSizeX" in given.text:
        voxel = stored.keys["voxel_size"] = given.positive("VoxelSizeX")
        sides = (given.count(f"Voxels{a}") * given.number(f"VoxelSize{a}", voxel) for a in "ZYX")
        stored.keys["volume_shape"] = [max(1, round(side / voxel)) for side in sides]
    if unused := [key for key, idle in _NOT_APPLIED.items() if given.number(key, idle) != idle]:
        stored.notes.append(f"These settings of {path.name} are not applied: {', '.join(unused)}.")
    return stored


def is_skyscan(path: Path) -> bool:
    start = first_bytes(path, 20_000).replace(b"\0", b"").lower()
    return b"[acquisition]" in start and b"rotation step" in start


def skyscan_images(path: Path) -> list[Path]:
    """NAME0000.tif onwards. None lie beside the copy of a log among reconstructed slices."""
    prefix = _Section(path, "Acquisition").text.get("Filename Prefix", path.stem)
    return _numbered(path.parent, prefix, prefix if "_rec" in path.stem.lower() else path.stem)


def open_skyscan(path: Path) -> StoredViews:
    given = _Section(path, "Acquisition")
    if (orbit := given.text.get("Scanning Trajectory", "round")).lower() != "round":
        raise UnrollkitError(
            f"{path} describes a {orbit[:20]} scan; only ROUND ones are read. Describe its images "
            "in a YAML file with vectors."
        )
    shape = given.count("Number of Rows"), given.count("Number of Columns")
    count, step = given.count("Number of Files"), given.positive("Rotation Step (deg)")
    if not (files := skyscan_images(path)):
        raise UnrollkitError(f"None of the {count:,} projections of {path} lies beside it.")
    _check_views(path, files, count, shape)
    repeats = abs((count - 1) * step - 360) < step / 2  # A full turn ends with its first view.
    views = image_frames(files[: count - repeats], shape)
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
    return StoredViews("SkyScan", [path, *files], views, keys=keys, central_row=shift)
