"""Recognising and opening CT scans of every format."""

from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import entries, suffix
from unrollkit.io.ct.description import YAML_SUFFIXES, is_description, read_description
from unrollkit.io.ct.nikon import open_nikon
from unrollkit.io.ct.opening import open_own_scan, scanner_file
from unrollkit.io.ct.own_scan import OwnScan
from unrollkit.io.ct.rtk import is_rtk
from unrollkit.io.ct.skyscan import is_skyscan, projections_of
from unrollkit.io.ct.synchrotron import HDF5_SUFFIXES, is_tomography
from unrollkit.io.ct.walnut import Walnut, is_walnut, open_walnut

CT_FORMATS = (
    "a Walnut-CBCT folder, a YAML file that describes projections, a Nikon .xtekct file, "
    "a SkyScan .log, an RTK geometry, NXtomo, Data Exchange"
)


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


def open_ct_scan(path: Path) -> Walnut | OwnScan:
    """Check the headers of a scan, or of the only one in a folder."""
    if is_walnut(path):
        return open_walnut(path)
    if path.is_dir():
        found = ct_scans_in(path)
        if len(found) != 1:
            raise UnrollkitError(f"{path} is not one scan. A CT scan is {CT_FORMATS}.")
        path = found[0]
    return open_own_scan(path)
