"""Nikon's .xtekct file, which describes the numbered TIFF images beside it."""

import os
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import check_size
from unrollkit.io.ct.frames import Frames, StoredViews, numbered_views
from unrollkit.io.ct.ini import IniSection

_MOST_TILT = 2.0
#: Settings of Nikon's own reconstruction, with the values at which they do nothing.
_NOT_APPLIED = {
    **dict.fromkeys(["OffsetX", "OffsetY", "OffsetZ", "DetectorOffsetY", "ObjectTilt"], 0),
    **dict.fromkeys(["Scattering", "CoefX0", "CoefX2", "CoefX3", "CoefX4"], 0),
    "CoefX1": 1,
}


def open_nikon(path: Path) -> StoredViews:
    given = IniSection(path, "XTekCT", "Nikon")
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

    inner = path.parent / given.text.get("InputFolderName", "").replace("\\", "/")
    folder = inner if os.path.isdir(inner) else path.parent  # noqa: PTH112 (it never raises)
    names, ends = (
        (given.text.get("Name", ""), path.stem),
        (given.text.get("InputSeparator", "_"), "_"),
    )
    files = given.images(folder, *(name + end for name in names if name for end in ends))
    missing = None
    if files:
        # A last image may repeat the first.
        views = numbered_views(path, files, shape, count, "Projections", count)
        files = [Path(name) for name in views.names]
    else:
        views = Frames([path] * count, shape, lambda: iter(()))
        missing = f"None of its {count:,} images is in {folder}."
    aspect = given.positive("DetectorPixelSizeY") / pixel
    return StoredViews("Nikon", (path, *files), views, None, None, keys, (*notes,), aspect, missing)
