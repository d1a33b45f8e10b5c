"""Recognise what unrollkit wrote itself, so that it never counts as data."""

import gzip
from contextlib import suppress
from pathlib import Path

import tifffile

from unrollkit.io.checks import suffix
from unrollkit.io.layout import stated_layout
from unrollkit.io.tiff import TIFF_SUFFIXES

#: In NIfTI's description, in the software tag of TIFF and PNG, and as a comment in a .npy header.
SIGNATURE = "written by unrollkit"
_NIFTI_HEADER = 348
#: The folders under `--out`, by something that each of them holds.
_FOLDERS = {"cache": "*/*/facts.json", "trials": "*/trial.lock", "mlflow-artifacts": "*/artifacts"}


def is_own_output(path: Path) -> bool:
    """Whether it is a folder of results or a reconstruction, or the preview of one."""
    if path.is_dir():
        return any(path.glob(_FOLDERS.get(path.name, "study.json")))
    return is_signed(path) and not stated_layout(path, None)[0].ground_truth


def is_signed(path: Path) -> bool:
    kind = suffix(path) if path.is_file() else ""
    with suppress(Exception):  # A damaged file is for its reader to refuse.
        if kind in TIFF_SUFFIXES:
            with tifffile.TiffFile(path) as tiff:
                return tiff.pages.first.software == SIGNATURE
        if kind in (".nii", ".nii.gz", ".npy", ".png"):
            with (gzip.open if kind == ".nii.gz" else open)(path, "rb") as file:
                return SIGNATURE.encode() in file.read(_NIFTI_HEADER)
    return False
