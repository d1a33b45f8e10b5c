"""`read_scan`: any measured scan, as tensors with their operator."""

from pathlib import Path

import numpy as np
import torch

from unrollkit.data.formats.checks import entries, existing, stem, suffix
from unrollkit.data.formats.ct.description import YAML_SUFFIXES, is_description
from unrollkit.data.formats.ct.own_scan import open_own_scan
from unrollkit.data.formats.ct.projections import Projections, spread_views
from unrollkit.data.formats.ct.walnut import open_walnut
from unrollkit.data.formats.discover import SCAN_FORMATS, kind_of
from unrollkit.data.formats.kspace import is_fully_sampled, open_kspace
from unrollkit.data.scan import Scan
from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.coils import estimate_coil_maps


def read_scan(path: Path | str, *, views: int | None = None, target: bool = True) -> Scan:
    """Read a scan in its own units, recognising its format.

    Args:
        path: A Walnut-CBCT folder, a scan's YAML file (or its folder), or a k-space file.
        views: Keep this many evenly spread views of a cone-beam scan. The default is all.
        target: False leaves out the ground truth, and the time and memory that it takes.
    """
    path = existing(path)
    kind = kind_of(path)
    if kind == "volume":
        return _read_own_scan(_description_in(path), views, target)
    if kind == "walnut":
        return _read_walnut(path, views, target)
    if kind == "cone_beam":
        return _read_own_scan(path, views, target)
    if views is not None:
        raise UnrollkitError(f"{path} is k-space, which has no views to choose from.")
    return _read_kspace(path, target)


def _description_in(path: Path) -> Path:
    listed = entries(path) if path.is_dir() else []
    found = [file for file in listed if suffix(file) in YAML_SUFFIXES and is_description(file)]
    if len(found) != 1:
        what = "is not one scan" if path.is_dir() else "holds a volume, not measurements"
        raise UnrollkitError(f"{path} {what}. A scan is {SCAN_FORMATS}.")
    return found[0]


def _cone_beam_scan(path: Path, projections: Projections) -> Scan:
    voxel = float(projections.geometry.voxel_size)
    return Scan(
        torch.from_numpy(projections.values)[None, None],
        ConeBeam(projections.geometry),
        name=stem(path),
        voxel_size=(voxel, voxel, voxel),
        notes=projections.notes,
    )


def _read_walnut(path: Path, views: int | None, target: bool) -> Scan:
    walnut = open_walnut(path)
    scan = _cone_beam_scan(path, walnut.read(views))
    if target and walnut.truth:
        scan.target = torch.from_numpy(walnut.truth.load())[None, None]
    return scan


def _read_own_scan(path: Path, views: int | None, target: bool) -> Scan:
    own = open_own_scan(path)
    chosen = spread_views(path, len(own.view_files), views)
    # The alignment and the ground truth come from every view, however few are kept.
    projections = own.read()
    scan = _cone_beam_scan(path, projections)
    if target and own.is_dense:
        scan.target = scan.physics.fdk(scan.y)
    if views is not None:
        scan.y = scan.y[:, :, :, torch.from_numpy(chosen)]
        scan.physics = ConeBeam(projections.geometry.select(chosen))
    return scan


def _read_kspace(path: Path, target: bool) -> Scan:
    file = open_kspace(path)
    values, sampled = file.read()
    mask = torch.from_numpy(sampled)
    try:
        physics = CartesianMRI(mask, estimate_coil_maps(torch.from_numpy(values), mask))
    except UnrollkitError as error:
        raise UnrollkitError(f"{path}: {error}") from error
    y = torch.from_numpy(np.stack([values.real, values.imag]))[None]
    truth = physics.rss(y) if target and is_fully_sampled(sampled) else None
    return Scan(y, physics, truth, stem(path), file.spacing)
