"""What was understood of one volume or scan, in words and in a few images."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy import fft

from unrollkit.io.checks import Spacing, sizes
from unrollkit.io.ct.scans import open_ct_scan
from unrollkit.io.discover import Source
from unrollkit.io.kspace import KSpaceFile, centred
from unrollkit.io.kspace.ismrmrd import has_own_trajectory
from unrollkit.io.kspace.repairs import RepairedKSpace
from unrollkit.io.preview import Panel, centre_cuts, window_of
from unrollkit.io.volumes import open_volume, read_volume
from unrollkit.io.volumes.levels import Levels

# Finding a CT scan's axis reads every view, which takes minutes beyond this many values.
_MAX_CT_VALUES = 2**27
_WALNUT_VIEWS = 60


@dataclass
class Summary:
    facts: dict[str, str]
    notes: list[str]
    panels: list[Panel] = field(default_factory=list)


def summarise(source: Source, with_values: bool) -> Summary:
    """From the headers; `with_values` adds what only the values show, and the images."""
    describe = {"volume": _volume, "kspace": _kspace}.get(source.kind, _ct)
    summary = describe(source, with_values)
    summary.notes = list(dict.fromkeys((*source.notes, *summary.notes)))
    return summary


def _voxels(spacing: Spacing | None) -> str:
    return f"{'×'.join(f'{step:.4g}' for step in spacing)} mm" if spacing else "not recorded"


def _orientation(affine: np.ndarray | None, axes: str = "x, y, z") -> str:
    from nibabel import aff2axcodes

    return "not recorded" if affine is None else f"{axes} towards {', '.join(aff2axcodes(affine))}"


def _volume(source: Source, with_values: bool) -> Summary:
    file = open_volume(source.path)
    facts = {
        "kind": f"volume, from {file.format}",
        "axes": f"(z, y, x) = {sizes(file.shape)}",
        "voxel size": _voxels(file.spacing) + ("" if file.spacing else "; taken as cubes"),
        "orientation": _orientation(file.affine, "z, y, x"),
        "target": "yes: its scans are simulated",
    }
    if not with_values:
        return Summary(facts, [])
    values = read_volume(source.path)
    levels = Levels(values, source.path, file.air, file.padding)
    unit = "Hounsfield units" if levels.air == -1000 else "the file's own units"
    facts["values"] = f"{values.min():.6g} to {values.max():.6g}, in {unit}; air is {levels.air:g}"
    if not np.ptp(values):
        facts["target"] = "no: it holds one value throughout"
    shown = levels.above_air(values) + levels.air  # As training sees it.
    return Summary(facts, list(levels.notes), centre_cuts(shown, "zyx", file.spacing))


def _kspace(source: Source, with_values: bool) -> Summary:
    if has_own_trajectory(source.path):
        unread = Summary({"kind": "non-Cartesian k-space"}, [])
        return summarise_noncartesian(source.path, None) if with_values else unread
    file = KSpaceFile(source.path)
    read = RepairedKSpace(file) if with_values else None
    stored, mask = file.stored, read.mask if read else file.mask()
    reason = read.no_target_reason if read else source.no_target_reason
    long = [side for side in stored.shape if side > 1]
    facts = {
        "kind": f"Cartesian k-space, from {stored.format}",
        "stored as": f"{file.axes.text(stored.shape)} = {sizes(long)}",
        "axes": f"(x, y, z) = {sizes(file.shape)}, from {', '.join(file.names)}",
        "coils": str(file.coils),
        "voxel size": _voxels(file.spacing),
        "orientation": _orientation(file.affine),
        "sampling": f"{mask.mean():.1%} of the {sizes(mask.shape)} points",
        "target": f"no. {reason}" if reason else "yes: the root sum of squares",
    }
    if read is None:
        return Summary(facts, [])
    values = read.values
    squares = (abs(centred(fft.ifft, centred(fft.ifft, coil, 1), 2)) ** 2 for coil in values)
    rss = np.sqrt(sum(squares, next(squares)))
    facts["values"] = f"root sum of squares up to {rss.max():.6g}, in the file's own units"
    strength = np.linalg.norm(values[:, len(rss) // 2], axis=0)
    decades = np.log10(np.maximum(strength / (strength.max() or 1), 1e-5))
    labels = file.names[1], file.names[2]
    kspace = Panel("k-space (log₁₀ of peak)", decades, labels, (1, 1), (-5, 0))
    return Summary(facts, list(read.notes), [*centre_cuts(rss, "xyz", file.spacing), kspace])


def summarise_noncartesian(path: Path, trajectory: str | None) -> Summary:
    # It imports torch, which the other summaries of MRI and of volumes do without.
    from unrollkit.io.scans import read_scan

    scan = read_scan(path, trajectory=trajectory)
    mri = scan.physics
    rss = (mri.rss(scan.y) if scan.target is None else scan.target)[0, 0].numpy()
    points = mri.trajectory.numpy()
    samples, dims = points.shape
    facts = {
        "kind": f"non-Cartesian k-space, on a {dims}D trajectory",
        "axes": f"(x, y, z) = {sizes(rss.shape)}",
        "coils": str(len(mri.coil_maps)),
        "voxel size": _voxels(scan.voxel_size),
        "orientation": _orientation(scan.affine),
        "sampling": f"{samples:,} samples per coil" + (" and slice" if dims == 2 else ""),
        "target": "no" if scan.target is None else "yes, but studies cannot train on it",
        "values": f"root sum of squares up to {rss.max():.6g}, in the file's own units",
    }
    sides = rss.shape[1:]
    counts = np.histogramdd(points[:, -2:], sides, [(-n / 2, n / 2) for n in sides])[0]
    decades = np.log10(1 + counts)
    density = Panel(
        "log₁₀(1 + samples per cell)", decades, ("ky", "kz"), (1, 1), (0, decades.max())
    )
    return Summary(facts, list(scan.notes), [*centre_cuts(rss, "xyz", scan.voxel_size), density])


def _ct(source: Source, with_values: bool) -> Summary:
    opened = open_ct_scan(source.path)
    facts, geometry = {"kind": "CT scan"} | opened.facts, opened.geometry
    facts["volume"] = f"(z, y, x) = {sizes(geometry.volume_shape)}"
    facts["target"] = "yes" if source.has_target else f"no. {source.no_target_reason}"
    views = min(geometry.views, _WALNUT_VIEWS) if source.kind == "walnut" else geometry.views
    if not with_values or opened.stored.missing:
        return Summary(facts, [])
    if views * math.prod(geometry.detector_shape) > _MAX_CT_VALUES:
        return Summary(facts, ["Its images are too many for a quick look, and were not read."])
    from unrollkit.io.scans import read_ct_scan  # Only now is torch needed.

    scan, marks = read_ct_scan(source.path, views, target=False)
    if source.has_target and any("no ground truth" in note for note in scan.notes):
        facts["target"] = "no, because of what its images show: see the notes"
    y = scan.y[0, 0].numpy()
    total = geometry.views if source.kind == "walnut" else y.shape[1]  # Without blank views.
    views = y.shape[1]
    facts["range"] = f"line integrals from {y.min() + 0:.4g} to {y.max():.4g}"
    shown = {view: y[:, view] for view in (0, views // 4)}
    sinogram = y[len(y) // 2]
    window = window_of(sinogram, *shown.values())
    steps = (1.0, 1.0) if min(y[:, 0].shape) > 8 else None
    panels = [
        Panel(f"view {view * total // views}", image, ("row", "column"), steps, window)
        for view, image in shown.items()
    ]
    if marks.any():
        panels[0] = replace(panels[0], title="view 0; red: repaired in any view", marks=marks)
    down = "view" if views == total else f"{views} of the views"
    panels.append(Panel(f"row {len(y) // 2}", sinogram, (down, "column"), None, window))
    return Summary(facts, list(scan.notes), panels)
