"""Writing volumes, and knowing what unrollkit wrote, so that it never counts as data."""

import gzip
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import tifffile

from unrollkit.errors import UnrollkitError
from unrollkit.files import atomic_path
from unrollkit.io.checks import Spacing, stem, suffix
from unrollkit.io.layout import stated_layout
from unrollkit.io.tiff import TIFF_SUFFIXES
from unrollkit.io.volumes.nifti import NIFTI_SUFFIXES
from unrollkit.progress import reporter

#: In NIfTI's description, in the software tag of TIFF and PNG, and as a comment in a .npy header.
SIGNATURE = "written by unrollkit"
_NIFTI_HEADER = 348
#: The folders under `--out`, by something that each of them holds.
_FOLDERS = {"cache": "*/*/facts.json", "trials": "*/trial.lock", "mlflow-artifacts": "*/artifacts"}
_SUFFIXES = (*NIFTI_SUFFIXES, *TIFF_SUFFIXES, ".npy")
#: From here to its end at byte 128, the header of a .npy volume is blank.
_NPY_PADDING = 100


def check_output(path: Path | str, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a volume that cannot be written, or would replace one of the files that it is from."""
    path = Path(path)
    if suffix(path) not in _SUFFIXES:
        raise UnrollkitError(f"Cannot write {path}: end its name in {', '.join(_SUFFIXES)}.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise UnrollkitError(f"Cannot write {path}: {folder} is not a writable folder.")
    if path.is_dir():
        raise UnrollkitError(f"Cannot write {path}: it is a folder.")
    if path.exists() and any(map(path.samefile, inputs)):
        raise UnrollkitError(f"{path} is a part of the scan itself. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise UnrollkitError(f"{path} exists. Choose another name, or pass --overwrite.")


def write_volume(
    path: Path | str,
    array: np.ndarray,
    voxel_size: Spacing | None,
    overwrite: bool = False,
    affine: np.ndarray | None = None,
) -> None:
    """Write (z, y, x) as float32, with the voxel size (z, y, x) in mm where the format has one.

    NIfTI also keeps a scan's `affine`. Without one, the volume is centred on the origin.
    """
    path = Path(path)
    check_output(path, overwrite)
    array = np.asarray(array, dtype=np.float32)
    with atomic_path(path) as temporary:
        if suffix(path) in NIFTI_SUFFIXES:
            _write_nifti(temporary, array, voxel_size, affine)
        elif suffix(path) in TIFF_SUFFIXES:
            _write_tiff(temporary, array, voxel_size)
        else:
            with temporary.open("wb") as file:
                np.save(file, array)
                file.seek(_NPY_PADDING)
                file.write(f"# {SIGNATURE}".encode())


def _write_nifti(
    path: Path, array: np.ndarray, voxel_size: Spacing | None, affine: np.ndarray | None
) -> None:
    import nibabel
    from nibabel.affines import from_matvec
    from nibabel.openers import ImageOpener

    steps = np.array(voxel_size or (1.0, 1.0, 1.0))[::-1]
    centred = from_matvec(np.diag(steps), -steps * (np.array(array.T.shape) - 1) / 2)
    image = nibabel.Nifti1Image(array.T, centred)
    if affine is not None:
        image.set_qform(affine[:, [2, 1, 0, 3]], "scanner")
        image.set_sform(affine[:, [2, 1, 0, 3]], "scanner")
    image.header["descrip"] = SIGNATURE
    image.header.set_xyzt_units("mm" if voxel_size else "unknown")
    report = reporter("Writing", len(array))

    class File(ImageOpener):
        def write(self, data: bytes, /) -> int | None:
            report(self.tell() // array[0].nbytes)  # Compressing a large volume takes long.
            return super().write(data)

    with File(str(path), "wb") as file:
        image.to_stream(file)  # type: ignore[arg-type]


def _write_tiff(path: Path, array: np.ndarray, voxel_size: Spacing | None) -> None:
    metadata: dict[str, str | float] = {"axes": "ZYXS"}
    resolution = None
    if voxel_size:
        metadata |= {"spacing": float(voxel_size[0]), "unit": "mm"}
        resolution = (1 / voxel_size[2], 1 / voxel_size[1])
    # With the sample axis written out, a volume that is one voxel wide keeps its shape.
    tifffile.imwrite(
        path,
        array[..., None],
        imagej=True,
        resolution=resolution,
        metadata=metadata,
        software=SIGNATURE,
    )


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


def write_preview(
    path: Path | str, array: np.ndarray, voxel_size: Spacing | None, overwrite: bool = False
) -> Path:
    """Draw the centre slices of the volume at `path` under one window; return the PNG's path."""
    from unrollkit.io.preview import centre_cuts, draw, free_name  # Matplotlib is slow to import.

    picture = free_name(Path(path).with_name(stem(Path(path))), overwrite)
    draw(picture, {"": centre_cuts(array, "zyx", voxel_size)})
    return picture
