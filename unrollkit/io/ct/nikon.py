"""Nikon's .xtekct file, which describes the numbered TIFF images beside it."""

import configparser
import math
import re
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_size, reading, sizes
from unrollkit.io.ct.frames import MAX_VIEWS, Frames, Stored, image_frames
from unrollkit.io.images import check_no_gap, common_shape, images_in, series
from unrollkit.settings.text import read_text

_MOST_TILT = 2.0
#: Settings of Nikon's own reconstruction, with the values at which they do nothing.
_NOT_APPLIED = {
    **dict.fromkeys(["OffsetX", "OffsetY", "OffsetZ", "DetectorOffsetY", "ObjectTilt"], 0),
    **dict.fromkeys(["Scattering", "CoefX0", "CoefX2", "CoefX3", "CoefX4"], 0),
    "CoefX1": 1,
}


class _Settings:
    """The [XTekCT] section."""

    def __init__(self, path: Path) -> None:
        self.path = path
        parser = configparser.ConfigParser(interpolation=None, delimiters="=")
        text = read_text(path) if _is_unicode(path) else path.read_text("cp1252", "replace")
        with reading(path):
            parser.read_string("\n".join(line.strip() for line in text.split("\n")))
        found = [name for name in parser.sections() if name.lower() == "xtekct"]
        if not found:
            raise UnrollkitError(f"{path} has no [XTekCT] section, so it is no Nikon scan.")
        self.text = parser[found[0]]

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.text:
            if default is None:
                raise UnrollkitError(f"{self.path} lacks {key}. Is it truncated?")
            return default
        text = self.text[key].replace(",", ".").replace("−", "-")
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


def open_nikon(path: Path) -> Stored:
    given = _Settings(path)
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
    keys = {
        "source_to_axis": given.positive("SrcToObject"),
        "source_to_detector": given.positive("SrcToDetector"),
        "pixel_size": pixel,
        "angles": {"start": given.number("InitialAngle"), "step": given.number("AngularStep")},
        "air": given.positive("WhiteLevel"),
        "axis_offset": "auto",
    }
    if "VoxelsX" in given.text and "VoxelSizeX" in given.text:
        voxel = keys["voxel_size"] = given.positive("VoxelSizeX")
        keys["volume_shape"] = [
            max(1, round(given.count(f"Voxels{a}") * given.number(f"VoxelSize{a}", voxel) / voxel))
            for a in "ZYX"
        ]
    unused = [key for key, idle in _NOT_APPLIED.items() if given.number(key, idle) != idle]
    notes = [f"These settings of {path.name} are not applied: {', '.join(unused)}."] * bool(unused)

    folder, files = _images(given, count)
    missing = None
    if files:
        views = image_frames(files, common_shape(files))
        if views.shape != shape:
            raise UnrollkitError(
                f"{path} describes images of {sizes(shape)}, but {files[0].name} has "
                f"{sizes(views.shape)}."
            )
    else:
        views = Frames([path] * count, shape, lambda: iter(()))
        missing = f"None of its {count:,} images is in {folder}."
    aspect = given.positive("DetectorPixelSizeY") / pixel
    axis = _axis(given, shape[0])
    return Stored(
        "Nikon", (path, *files), views, None, None, keys, (*notes,), aspect, axis, missing
    )


def _is_unicode(path: Path) -> bool:
    """False for a small file in a Windows code page, as the scanner writes a name with µ in it."""
    with reading(path), path.open("rb") as file:
        start = file.read(100_000)
    return len(start) == 100_000 or b"\0" in start or "\ufffd" not in start.decode(errors="replace")


def _images(given: _Settings, count: int) -> tuple[Path, list[Path]]:
    """The folder of the views, and NAME_0001.tif onwards; a last image repeats the first."""
    inner = given.path.parent / given.text.get("InputFolderName", "").replace("\\", "/")
    with reading(given.path):
        folder = inner if inner.is_dir() else given.path.parent
    listed, files = images_in(folder), list[Path]()
    separator = re.escape(given.text.get("InputSeparator", "_"))
    for name in (given.text.get("Name", given.path.stem), given.path.stem):
        pattern = re.compile(rf"{re.escape(name)}(?:{separator}|_)[0-9]+\.tiff?", re.IGNORECASE)
        files = files or [file for file in listed if pattern.fullmatch(file.name)]
    if not files:
        return folder, []
    files = series(files)
    check_no_gap(files, "view")
    if len(files) - count not in (0, 1):
        raise UnrollkitError(
            f"{given.path} gives {count} Projections, but {folder} holds {len(files)}, "
            f"{files[0].name} to {files[-1].name}."
        )
    return folder, files[:count]


def _axis(given: _Settings, rows: int) -> tuple[float, float]:
    """The offset in pixels and the tilt that the file states."""
    top, bottom = (given.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    magnification = given.number("SrcToDetector") / given.number("SrcToObject")
    offset = given.number("ObjectOffsetX", (top + bottom) / 2 / magnification) * magnification
    roll = math.degrees(math.atan2(bottom - top, rows * given.number("DetectorPixelSizeY")))
    return offset / given.number("DetectorPixelSizeX"), given.number("ObjectRoll", roll)
