"""The one way in to CT scans of every format. Only reading the views imports torch."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import entries, stem, suffix
from unrollkit.io.ct.coverage import no_target_reason
from unrollkit.io.ct.description import YAML_SUFFIXES, is_description, read_description
from unrollkit.io.ct.nikon import open_nikon
from unrollkit.io.ct.opening import open_own_scan, scanner_file
from unrollkit.io.ct.own_scan import OwnScan
from unrollkit.io.ct.projections import spread_views
from unrollkit.io.ct.rtk import is_rtk
from unrollkit.io.ct.skyscan import is_skyscan, projections_of
from unrollkit.io.ct.synchrotron import HDF5_SUFFIXES, is_tomography
from unrollkit.io.ct.walnut import Walnut, is_walnut, open_walnut
from unrollkit.io.scan import Scan
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.orbit import Orbit

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor

CT_FORMATS = (
    "a Walnut-CBCT folder, a YAML file that describes projections, a Nikon .xtekct file, "
    "a SkyScan .log, an RTK geometry, NXtomo, Data Exchange"
)

#: Each has `files`, `geometry`, `has_target`, `no_target_reason`, `notes` and `facts`.
CTScan = Walnut | OwnScan


def is_ct_scan(path: Path) -> bool:
    """Whether a file holds or describes a CT scan, or a folder is a walnut."""
    if path.is_dir():
        return is_walnut(path)
    if suffix(path) in YAML_SUFFIXES:
        return is_description(path)
    if suffix(path) in HDF5_SUFFIXES:
        return is_tomography(path)
    if suffix(path) == ".log":
        return is_skyscan(path)
    return suffix(path) == ".xtekct" or suffix(path) == ".xml" and is_rtk(path)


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
    return read_with_marks(path, views, target)[0]


def read_with_marks(path: Path, views: int | None, target: bool) -> tuple[Scan, np.ndarray]:
    """The same, and the detector's pixels (rows, columns) that were repaired in some view."""
    import torch

    from unrollkit.operators.cone_beam.physics import ConeBeam
    from unrollkit.operators.cone_beam.target import ground_truth

    opened = open_ct_scan(path)
    truth: Tensor | partial[Tensor] | None = None
    if isinstance(opened, Walnut):
        read = opened.read(views)
        y, geometry, notes = torch.from_numpy(read.values)[None, None], read.geometry, read.notes
        if target and opened.truth:
            truth = torch.from_numpy(opened.truth.load())[None, None]
    else:
        spread_views(opened.path, opened.geometry.views, views)  # Refused before the slow part.
        # The alignment and the ground truth come from every view, however few are kept.
        read = opened.read()
        y, geometry = torch.from_numpy(read.values)[None, None], read.geometry
        found, doubt = _at_the_sides(geometry, y)
        if not (doubt := read.doubt or doubt) and opened.has_target:
            doubt = no_target_reason(geometry, opened.geometry.views - geometry.views)
        notes = (
            *read.notes,
            *found,
            *([f"{doubt} The scan has no ground truth."] if doubt else []),
        )
        if target and opened.has_target and not doubt:
            whole = y.clone() if views is None else y  # The caller may change the scan's own y.
            truth = partial(ground_truth, geometry, whole, opened.description.target)
        if views is not None:
            chosen = spread_views(opened.path, geometry.views, min(views, geometry.views))
            y, geometry = y[:, :, :, torch.from_numpy(chosen)], geometry.select(chosen)
    voxel = geometry.voxel_size
    spacing = (voxel, voxel, voxel) if isinstance(opened, Walnut) or opened.has_units else None
    return Scan(y, ConeBeam(geometry), truth, stem(opened.path), spacing, notes), read.marks


def _at_the_sides(geometry: ConeBeamGeometry, y: Tensor) -> tuple[list[str], str | None]:
    """Notes on an object that the detector's sides cut off, and why FDK may not make up for it."""
    from unrollkit.operators.cone_beam.overhang import find_overhang
    from unrollkit.operators.cone_beam.silhouette import Silhouettes

    orbit = Orbit(geometry)
    overhang = find_overhang(Silhouettes(geometry, y[0, 0]), orbit)
    if overhang is None or orbit.flaw():
        return [], None
    notes, (near, far) = [], sorted(orbit.reach())
    if overhang.half_fan:
        notes.append(
            f"The detector is shifted, so FDK uses half-fan weights. The field of view is "
            f"{2 * far:.0f} pixels across, and the volume {geometry.volume_shape[2]} voxels."
        )
    if overhang.width:
        notes.append(
            f"The object is wider than the field of view in {overhang.continued.any(axis=0).sum()} "
            f"of {geometry.detector_shape[0]} rows. FDK continues them sideways, which is a guess."
        )
    if overhang.width and not orbit.closed and near < far / 2:
        return notes, "A shifted detector needs a full turn."
    unbounded = "The views do not show where the object ends, or the air level is too high."
    return notes, None if overhang.is_bounded else unbounded
