"""The images that `evaluate --save` writes."""

import os
from pathlib import Path

import numpy as np

from unrollkit.data.resample import resampled_affine
from unrollkit.data.sample import Sample
from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import as_spacing
from unrollkit.io.kspace import KSpaceFile
from unrollkit.io.volumes import open_volume
from unrollkit.io.write import write_volume


def planned_files(folder: Path, method: str, sample: Sample, overwrite: bool) -> dict[str, str]:
    names = {"file": method.rpartition(":")[2], "reference_file": "reference"}
    paths = {key: folder / f"{sample.name}_{sample.label}_{end}.npy" for key, end in names.items()}
    copies = [path.with_suffix(".nii.gz") for path in paths.values() if sample.spec.item.source]
    for path in (*paths.values(), *copies):
        if path.is_dir() or os.path.lexists(path) and not overwrite:
            raise UnrollkitError(f"{path} exists. Choose another folder, or pass --overwrite.")
    folder.mkdir(parents=True, exist_ok=True)
    return {key: str(path) for key, path in paths.items()}


def write_images(files: dict[str, str], sample: Sample, *images: np.ndarray) -> None:
    """NumPy's format has no orientation, so a volume that has one is also written as NIfTI."""
    affine = _affine(sample, images[0].shape)
    for path, image in zip(files.values(), images, strict=True):
        write_volume(path, image, None, overwrite=True)
        if affine is not None:
            voxel = as_spacing(np.linalg.norm(affine[:3, :3], axis=0))
            write_volume(Path(path).with_suffix(".nii.gz"), image, voxel, True, affine)


def _affine(sample: Sample, scored: tuple[int, ...]) -> np.ndarray | None:
    item, settings = sample.spec.item, sample.settings
    if item.source and item.source.kind == "volume":
        finer, slab = settings.data.oversampling, settings.modality_impl.slice_wise
        return resampled_affine(open_volume(item.source.path), item.shape, finer, slab)
    affine = KSpaceFile(item.source.path).affine if item.source and item.source.coils else None
    if affine is not None:  # Only its middle may be scored.
        affine[:, 3] += affine[:, :3] @ (np.subtract(item.shape, scored) // 2)
    return affine
