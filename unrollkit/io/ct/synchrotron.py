"""NXtomo and Data Exchange, the two layouts of tomography in HDF5."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import reading, suffix
from unrollkit.io.ct.frames import Frames, StoredViews
from unrollkit.io.ct.hdf5 import Reader, text
from unrollkit.operators.cone_beam.geometry import FAR

_NEXUS_SUFFIXES = (".nxs", ".nx")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", *_NEXUS_SUFFIXES)
_DETECTOR = "instrument/detector"


def is_tomography(path: Path) -> bool:
    if suffix(path) in _NEXUS_SUFFIXES:
        return True
    with suppress(UnrollkitError), reading(path), h5py.File(path, "r") as file:
        return "exchange" in file or bool(_entries(file))
    return False


def open_tomography(path: Path) -> StoredViews:
    with reading(path), h5py.File(path, "r") as file:
        found = _entries(file)
        if not found and "exchange" in file:
            return _data_exchange(Reader(path, file))
        if len(found) != 1:
            raise UnrollkitError(
                f"{path} holds {len(found)} NXtomo entries {found[:5]} and no Data Exchange scan. "
                "Save each scan in a file of its own."
            )
        return _nxtomo(Reader(path, file[found[0]]))


def _entries(file: h5py.File) -> list[str]:
    """The entries, or else the subentries, that say that they are NXtomo or have its image keys."""

    def groups(parent: h5py.Group) -> list[h5py.Group]:
        return [item for item in map(parent.get, parent) if isinstance(item, h5py.Group)]

    def is_entry(group: h5py.Group) -> bool:
        definition = group.get("definition", group.attrs.get("definition", ""))
        return text(definition) == "NXtomo" or f"{_DETECTOR}/image_key" in group

    found = [
        [g for g in groups(top) if is_entry(g)] or [top] * is_entry(top) for top in groups(file)
    ]
    return list({group.id: group.name for each in found for group in each}.values())


def _nxtomo(file: Reader) -> StoredViews:
    data = file.need(f"{_DETECTOR}/data", "data/data")
    count = file.count(data)
    # The first marks the views taken for alignment with −1, where the others count them as views.
    keys = f"{_DETECTOR}/image_key", "data/image_key"
    kinds = file.numbers(file.find(f"{keys[0]}_control") or file.need(*keys), count)
    chosen = [np.flatnonzero(kinds == kind) for kind in range(3)]
    if len(chosen[0]) < 2:
        raise UnrollkitError(f"{file.path} has {len(chosen[0])} projections (image_key 0).")
    views, flats, darks = (file.frames(data, indices) for indices in chosen)
    angles = file.angles(
        file.need("sample/rotation_angle", "data/rotation_angle"), count, chosen[0]
    )

    pixel, height = (file.length(f"{_DETECTOR}/{axis}_pixel_size") for axis in "xy")
    aspect = height / pixel if pixel and height else 1.0
    near, behind = file.length("instrument/source/distance"), file.length(f"{_DETECTOR}/distance")
    magnification = 1 + behind / near if near and behind else 1.0
    at_sample = pixel and pixel / magnification
    beam: dict[str, Any]
    if near and at_sample and near < FAR * max(views.shape) * at_sample:
        if file.find(f"{_DETECTOR}/distance") is None:
            raise UnrollkitError(f"{file.path} has a source's distance, but not the detector's.")
        beam = {"source_to_axis": near, "source_to_detector": near * magnification}
    else:
        pixel = at_sample = file.length("sample/x_pixel_size") or at_sample
        beam = {"beam": "parallel"}
    for name in filter(file.find, (f"sample/{axis}_translation" for axis in "xyz")):
        moves = file.group[name].size == count and np.ptp(file.numbers(name)[chosen[0]]) > 0
        if moves and np.ptp(file.lengths(name)[chosen[0]]) > (at_sample or 0):
            raise UnrollkitError(
                f"{file.path}: {name} changes during the scan, as in a helix. Save the images as "
                "TIFF files, and describe them in a YAML file with vectors."
            )
    if not near:
        file.notes.append("No source distance is stated, so the beam counts as parallel.")
    stored = StoredViews("NXtomo", (), views, flats, darks, beam | {"angles": angles}, (), aspect)
    return _completed(stored, file, pixel)


def _data_exchange(file: Reader) -> StoredViews:
    def stack(name: str) -> Frames:
        order = text(file.group[name].attrs.get("axes", "")).lower() or "theta:y:x"
        names = [part.strip().partition("_")[0] for part in order.split(":")]
        if [part for part in names if part != "theta"] != ["y", "x"]:
            raise UnrollkitError(f"{file.path}: {name} has axes {order[:40]!r}, not 'theta:y:x'.")
        return file.frames(name, axis=names.index("theta") if "theta" in names else 0)

    views = stack(file.need("exchange/data"))
    names = (file.find(f"exchange/data_{kind}") for kind in ("white", "dark"))
    flats, darks = (stack(name) if name else None for name in names)
    keys: dict[str, Any] = {"beam": "parallel"}
    if theta := file.find("exchange/theta"):
        keys["angles"] = file.angles(theta, len(views))
    instrument = "measurement/instrument"
    pixel, height = (file.length(f"{instrument}/detector/actual_pixel_size_{a}") for a in "xy")
    aspect = height / pixel if pixel and height else 1.0
    lens = (f"{instrument}/{group}objective/resolution" for group in ("detection_system/", ""))
    stored = StoredViews("Data Exchange", (), views, flats, darks, keys, (), aspect)
    return _completed(stored, file, pixel or file.length(*lens))


def _completed(stored: StoredViews, file: Reader, pixel: float | None) -> StoredViews:
    """With what the two formats have in common, and what the reader has gathered."""
    if any(each and each.shape != stored.views.shape for each in (stored.flats, stored.darks)):
        raise UnrollkitError(f"{file.path}: the flats or darks differ in size from the views.")
    keys: dict[str, object] = stored.keys | {"axis_offset": "auto", "pixel_size": pixel}
    keys = keys | {"flats": []} if stored.flats else keys | {"air": "auto"}
    notes = tuple(dict.fromkeys(file.notes))
    return replace(stored, files=tuple(file.files), keys=keys, notes=notes)
