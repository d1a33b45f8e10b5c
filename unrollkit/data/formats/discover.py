"""What a folder of data holds, recognised from names and headers without reading the values."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from unrollkit.data.formats.checks import (
    entries,
    existing,
    natural_key,
    npy_header,
    reading,
    sizes,
    stem,
    suffix,
)
from unrollkit.data.formats.ct.projections import spread_views
from unrollkit.data.formats.ct.scans import CT_FORMATS, ct_scans_in, is_ct_scan, open_ct_scan
from unrollkit.data.formats.images import group_by_name, images_in, series
from unrollkit.data.formats.kspace import (
    HDF5_SUFFIXES,
    KSPACE_FORMATS,
    KSPACE_SUFFIXES,
    is_fully_sampled,
    open_kspace,
)
from unrollkit.data.formats.tiff import TIFF_SUFFIXES, tiff_header
from unrollkit.data.formats.volumes import NIFTI_SUFFIXES, VOLUME_FORMATS, open_slices, open_volume
from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

Kind = Literal["volume", "walnut", "cone_beam", "kspace"]

SCAN_FORMATS = f"{CT_FORMATS}, {KSPACE_FORMATS}"
_FAMILIES = {"volume": "a volume", "kspace": "k-space"}
_MASK_NAME = re.compile(r"R([0-9]+)_([0-9]+)x([0-9]+)\.npy", re.IGNORECASE)
_MAX_DEPTH = 3


@dataclass(frozen=True)
class Source:
    """One volume or scan. `files` are all that its content depends on."""

    name: str
    path: Path
    kind: Kind
    files: tuple[Path, ...]
    shape: tuple[int, int, int]
    views: int | None
    has_target: bool
    #: (rows, columns) of a cone-beam scan, after binning.
    detector: tuple[int, int] | None = None
    coils: int | None = None
    #: What the reader assumed, as far as the headers tell, in sentences for the user.
    notes: tuple[str, ...] = ()
    #: Why it cannot be a target, as a sentence.
    no_target_reason: str | None = None

    def geometry(self, views: int) -> ConeBeamGeometry:
        """That of a cone-beam scan's `views` evenly spread views, as far as its headers tell."""
        whole = open_ct_scan(self.path).geometry
        return whole.select(spread_views(self.path, whole.views, views))


def discover(path: Path | str) -> list[Source]:
    """The volumes or scans at `path`, in natural order, with their headers checked."""
    path = existing(path)
    sources = _search(path, _MAX_DEPTH) if path.is_dir() else [_source(path)]
    if not sources:
        raise UnrollkitError(
            f"{path} holds no data that can be read. A volume is {VOLUME_FORMATS}. "
            f"A scan is {SCAN_FORMATS}."
        )
    named: dict[str, Source] = {}
    for source in sorted(sources, key=lambda source: natural_key(source.path)):
        folders = source.path.relative_to(path).parts[:-1]
        name = "-".join((*folders, source.name))
        if name in named:
            raise UnrollkitError(
                f"{named[name].path} and {source.path} are both called {name!r}. "
                "Remove the copy, or rename one."
            )
        named[name] = replace(source, name=name)
    families = {_FAMILIES.get(source.kind, "a cone-beam scan"): source.path for source in sources}
    if len(families) > 1:
        found = " and ".join(f"{family} ({item.name})" for family, item in families.items())
        raise UnrollkitError(f"{path} mixes {found}. Keep one kind of data in a folder.")
    return list(named.values())


def kind_of(path: Path) -> Kind:
    """The reader that one file or folder calls for."""
    if path.is_dir():
        return "walnut" if is_ct_scan(path) else "volume"
    if suffix(path) in (".yaml", ".yml") or is_ct_scan(path):
        return "cone_beam"
    if suffix(path) == ".npy":
        return "kspace" if npy_header(path)[1].kind == "c" else "volume"
    if suffix(path) in (*NIFTI_SUFFIXES, *TIFF_SUFFIXES):
        return "volume"
    if suffix(path) in KSPACE_SUFFIXES:
        return "kspace"
    raise UnrollkitError(
        f"{path} is of no known format. A volume is {VOLUME_FORMATS}. A scan is {SCAN_FORMATS}."
    )


def _source(path: Path) -> Source:
    name, kind = stem(path), kind_of(path)
    if kind in ("walnut", "cone_beam"):
        return _ct_source(path, kind)
    if kind == "kspace":
        kspace = open_kspace(path)
        full = is_fully_sampled(kspace.mask())
        return Source(name, path, kind, kspace.files, kspace.shape, None, full, coils=kspace.coils)
    volume = open_volume(path)
    return Source(name, path, kind, volume.files, volume.shape, None, True)


def _ct_source(path: Path, kind: Kind) -> Source:
    scan = open_ct_scan(path)
    geometry = scan.geometry
    return Source(
        stem(path),
        path,
        kind,
        scan.files,
        geometry.volume_shape,
        geometry.views,
        scan.has_target,
        geometry.detector_shape,
        notes=scan.notes,
        no_target_reason=scan.no_target_reason,
    )


def _search(folder: Path, depth: int) -> list[Source]:
    if is_ct_scan(folder):
        return [_source(folder)]
    listed = entries(folder)
    scans = [_source(path) for path in ct_scans_in(folder)]
    if scans:  # What else lies here is their projections, or reconstructions of them.
        return scans
    images = images_in(folder)
    main = group_by_name(images)[0] if images else []
    if 2 * len(main) > len(images) + 1 and not _is_item(main[0]):  # Slices, and a few strays.
        listed = [path for path in listed if suffix(path) not in TIFF_SUFFIXES]
    found = [_source(path) for path in listed if not path.is_dir() and _is_item(path)]
    taken = {source.path for source in found}
    images = [path for path in images if path not in taken]
    # A picture beside each volume is a preview; many more than that are slices.
    if images and len(group_by_name(images)[0]) > len(found) + 1:
        if found:
            raise UnrollkitError(
                f"{folder} holds slices such as {images[0].name} beside {found[0].path.name}. "
                "Give the slices a folder of their own."
            )
        volume = open_slices(series(images))
        found = [Source(folder.name, folder, "volume", volume.files, volume.shape, None, True)]
    for path in listed:
        if depth and path.is_dir():
            found += _search(path, depth - 1)
    return found


def _is_item(path: Path) -> bool:
    """Whether a file is a whole volume or scan, and not a slice, a mask or a stray."""
    if suffix(path) in TIFF_SUFFIXES:
        return tiff_header(path)[0][0] > 1
    if suffix(path) == ".npy":
        return not _MASK_NAME.fullmatch(path.name)
    return suffix(path) in (*NIFTI_SUFFIXES, *HDF5_SUFFIXES, ".cfl")


def find_masks(path: Path | str) -> dict[tuple[int, int, int], Path]:
    """Calgary mask files such as R5_218x170.npy, by (rate, ny, nz).

    They may lie in the data folder or beside it, directly or in a folder whose name holds "mask"
    or "sampling". The nearest wins.
    """
    path = existing(path)
    folder = path if path.is_dir() else path.parent
    found: dict[tuple[int, int, int], Path] = {}
    for place in (folder, folder.parent):
        inner = [p for p in place.glob("*/") if re.search("mask|sampling", p.name.lower())]
        for file in (file for each in (place, *sorted(inner)) for file in sorted(each.glob("*"))):
            if match := _MASK_NAME.fullmatch(file.name):
                found.setdefault((int(match[1]), int(match[2]), int(match[3])), file)
    return found


def read_masks(path: Path | str) -> np.ndarray:
    """The centred masks of one file, as bool (count, ny, nz)."""
    path = existing(path)
    shape, _ = npy_header(path)
    with reading(path):
        masks = np.load(path)
    if len(shape) not in (2, 3) or not np.isin(masks, (0, 1)).all():
        raise UnrollkitError(f"{path} must hold masks of 0 and 1, as (count, ny, nz).")
    named = _MASK_NAME.fullmatch(path.name)
    if named and shape[-2:] != (int(named[2]), int(named[3])):
        raise UnrollkitError(f"{path} holds masks of size {sizes(shape[-2:])}, unlike its name.")
    return masks.astype(bool).reshape(-1, *shape[-2:])
