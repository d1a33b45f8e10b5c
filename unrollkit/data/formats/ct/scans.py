"""The one way in to CT scans of every format. Only `read_ct_scan` imports torch."""

from __future__ import annotations

from pathlib import Path

from unrollkit.data.formats.checks import entries, stem, suffix
from unrollkit.data.formats.ct.description import YAML_SUFFIXES, is_description
from unrollkit.data.formats.ct.own_scan import OwnScan, open_own_scan
from unrollkit.data.formats.ct.projections import spread_views
from unrollkit.data.formats.ct.walnut import Walnut, is_walnut, open_walnut
from unrollkit.data.scan import Scan
from unrollkit.errors import UnrollkitError

CT_FORMATS = "a Walnut-CBCT folder, a YAML file that describes projections"

#: Each has `files`, `geometry`, `has_target`, `no_target_reason`, `notes` and `facts`.
CTScan = Walnut | OwnScan


def is_ct_scan(path: Path) -> bool:
    """Whether a file holds or describes a CT scan, or a folder is a walnut."""
    if path.is_dir():
        return is_walnut(path)
    return suffix(path) in YAML_SUFFIXES and is_description(path)


def ct_scans_in(folder: Path) -> list[Path]:
    """The files directly in `folder` that hold or describe a CT scan."""
    return [path for path in entries(folder) if not path.is_dir() and is_ct_scan(path)]


def open_ct_scan(path: Path) -> CTScan:
    """Check the headers of a scan, or of the only one in a folder."""
    if is_walnut(path):
        return open_walnut(path)
    if path.is_dir():
        found = ct_scans_in(path)
        if len(found) != 1:
            raise UnrollkitError(f"{path} is not one scan. A CT scan is {CT_FORMATS}.")
        path = found[0]
    return open_own_scan(path)


def read_ct_scan(path: Path, views: int | None = None, target: bool = True) -> Scan:
    """The scan with `views` evenly spread views, and its ground truth if it has one."""
    import torch

    from unrollkit.operators.cone_beam.physics import ConeBeam

    opened, truth = open_ct_scan(path), None
    if isinstance(opened, Walnut):
        read = opened.read(views)
        y, geometry = torch.from_numpy(read.values)[None, None], read.geometry
        if target and opened.truth:
            truth = torch.from_numpy(opened.truth.load())[None, None]
    else:
        chosen = spread_views(opened.path, opened.geometry.views, views)
        # The alignment and the ground truth come from every view, however few are kept.
        read = opened.read()
        y, geometry = torch.from_numpy(read.values)[None, None], read.geometry
        if target and opened.has_target:
            truth = ConeBeam(geometry).fdk(y)
        if views is not None:
            y, geometry = y[:, :, :, torch.from_numpy(chosen)], geometry.select(chosen)
    voxel = geometry.voxel_size
    return Scan(y, ConeBeam(geometry), truth, stem(opened.path), (voxel, voxel, voxel), read.notes)
