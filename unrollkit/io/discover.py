"""What a folder of data holds, recognised from names and headers without reading the values."""

import re
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import entries, existing, mapped_npy, natural_key, stem, suffix
from unrollkit.io.ct.coverage import spread_views
from unrollkit.io.ct.scans import CT_FORMATS, ct_scans_in, is_ct_scan, open_ct_scan
from unrollkit.io.images import STRAYS, group_by_name, images_in, open_slices, series
from unrollkit.io.kspace import KSPACE_FORMATS, KSPACE_SUFFIXES, KSpaceFile
from unrollkit.io.kspace.arrays import may_hold_kspace
from unrollkit.io.kspace.ismrmrd import has_own_trajectory
from unrollkit.io.kspace.repairs import RepairedKSpace
from unrollkit.io.kspace.sampling import MASK_NAME, no_target_reason, sampling_notes
from unrollkit.io.layout import stated_layout
from unrollkit.io.tiff import TIFF_SUFFIXES, open_tiff
from unrollkit.io.volume import VolumeFile
from unrollkit.io.volumes import VOLUME_FORMATS, VOLUME_READERS, open_volume, read_volume_file
from unrollkit.io.volumes.dicom import dicom_images, open_dicom
from unrollkit.io.volumes.dicom_file import is_dicom
from unrollkit.io.volumes.levels import Levels, seems_hounsfield
from unrollkit.io.write import is_own_output
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry

Kind = Literal["volume", "walnut", "cone_beam", "kspace"]

FORMATS = (
    f"A volume is {VOLUME_FORMATS}. A scan is {CT_FORMATS}, {KSPACE_FORMATS}. "
    "Convert Siemens raw data with `siemens_to_ismrmrd -f FILE.dat -o FILE.h5`."
)
_FAMILIES = {"volume": "a volume", "kspace": "k-space"}
_MAX_DEPTH = 6
#: Folders such as Train, val and multicoil_test, by the side that they hold.
_SIDE_FOLDERS = {"train": "train(ing)?", "validation": "val(id(ation)?)?", "test": "test(ing)?"}
_SIDE_FOLDER = r"((?!.*train.val).*[-_ ])?{}([-_ ]?(set|data|images|v\d+|batch_\d+))?"
_BIDS_SUBJECT = re.compile(r"(?:^|_)(sub-(?!volume|sampl|set)[^\W_]+)")
#: What anonymisers write for every patient.
_NOBODY = re.compile(r"[\W_0]*|anon[a-z]*|unknown|none|no.?id|patient|removed", re.IGNORECASE)
_OWN_OUTPUT = "unrollkit wrote it. If it is one, write `ground_truth: true` in its layout file."
#: The highest value of `revision`. Whatever remembers its results must be keyed by this.
LATEST_REVISION = 3


@dataclass(frozen=True)
class Source:
    """One volume or scan. `files` are all that its content depends on."""

    name: str
    path: Path
    kind: Kind
    files: tuple[Path, ...]
    shape: tuple[int, int, int]
    #: What the reader assumed, as far as the headers tell, in sentences for the user.
    notes: tuple[str, ...] = ()
    #: Why it cannot be a target, as a sentence.
    no_target_reason: str | None = None
    views: int | None = None
    #: (rows, columns) of a cone-beam scan, after binning.
    detector: tuple[int, int] | None = None
    coils: int | None = None
    #: Whom or what it shows, as far as its header, its path or its layout file tells.
    subjects: tuple[str, ...] = ()
    #: The folders between the data's own and this source.
    folders: tuple[str, ...] = ()
    #: Of Cartesian k-space: see `KSpaceFile.readout` and `KSpaceFile.shown`.
    readout: int | None = None
    shown: tuple[int, int] | None = None

    @property
    def side(self) -> str | None:
        """The side of the split that the nearest folder with such a name gives it."""
        for folder in reversed(self.folders):
            for side, word in _SIDE_FOLDERS.items():
                if re.fullmatch(_SIDE_FOLDER.format(word), folder, re.IGNORECASE):
                    return side
        return None

    @property
    def has_target(self) -> bool:
        return self.no_target_reason is None

    def geometry(self, views: int) -> ConeBeamGeometry:
        """That of a cone-beam scan's `views` evenly spread views, as far as its headers tell."""
        whole = open_ct_scan(self.path).geometry
        return whole.select(spread_views(self.path, whole.views, views))


def discover(path: Path | str) -> list[Source]:
    """The volumes or scans at `path`, in natural order, with their headers checked."""
    path = existing(path)
    if path.is_dir():
        sources = _search(path, _MAX_DEPTH) or _search(path, _MAX_DEPTH, with_outputs=True)
    else:
        sources = [_source(path)]
    if not sources:
        raise UnrollkitError(f"{path} holds no data that can be read. {FORMATS}")
    named: dict[str, Source] = {}
    for source in sorted(sources, key=lambda source: natural_key(source.path)):
        folders = source.path.relative_to(path).parts[:-1]
        name = "-".join((*folders, source.name))
        if name in named:
            raise UnrollkitError(
                f"{named[name].path} and {source.path} are both called {name!r}. "
                "Remove the copy, or rename one."
            )
        named[name] = replace(source, name=name, folders=folders, subjects=_subjects(source, path))
        if is_own_output(source.path):
            named[name] = replace(named[name], no_target_reason=_OWN_OUTPUT)
    families = {_FAMILIES.get(source.kind, "a cone-beam scan"): source.path for source in sources}
    if len(families) > 1:
        found = " and ".join(f"{family} ({item.name})" for family, item in families.items())
        raise UnrollkitError(f"{path} mixes {found}. Keep one kind of data in a folder.")
    return list(named.values())


def _subjects(source: Source, root: Path) -> tuple[str, ...]:
    """What a layout file states; or else its header's patient, and a BIDS subject in its path."""
    if (stated := stated_layout(source.path, None)[0].subject) is not None:
        return (stated,) if stated else ()
    parts = source.path.relative_to(root.parent).parts
    named = [*source.subjects, *(found for part in parts for found in _BIDS_SUBJECT.findall(part))]
    return tuple(subject for subject in named if not _NOBODY.fullmatch(subject))


def revision(source: Source) -> int:
    """1, or more where an earlier release prepared other numbers from the same bytes.

    What was cached or scored from those numbers must not be reused. This reads all the values.
    """
    if source.kind == "kspace":
        kspace = KSpaceFile(source.path)
        if kspace.stored.format == "ISMRMRD" or RepairedKSpace(kspace).repairs:
            return 3
        return 2 if "real_imag" in kspace.axes.names else 1
    if source.kind != "volume":
        return 3  # Which CT scans are repaired shows only when all their views are read.
    values, file = read_volume_file(source.path)
    levels = Levels(values, source.path, file.air, file.padding)
    is_plain = (levels.air != 0) == seems_hounsfield(values) and (levels.padding or 0) <= 0
    return file.revision if is_plain else 2


def kind_of(path: Path) -> Kind:
    """The reader that one file or folder calls for."""
    if path.is_dir():
        return "walnut" if is_ct_scan(path) else "volume"
    if suffix(path) in (".yaml", ".yml") or is_ct_scan(path):
        return "cone_beam"
    if suffix(path) == ".npy":
        array = mapped_npy(path)
        long = array.squeeze().shape
        in_pairs = len(long) > 3 and 2 in long or stated_layout(path, None)[0].axes
        return "kspace" if array.dtype.kind == "c" or in_pairs else "volume"
    if suffix(path) in KSPACE_SUFFIXES:
        return "kspace"
    if suffix(path) in VOLUME_READERS or is_dicom(path):
        return "volume"
    raise UnrollkitError(f"{path} is of no known format. {FORMATS}")


def _source(path: Path, volume: VolumeFile | None = None) -> Source:
    """`volume` is what the slices in a folder make, if they have been opened."""
    kind = "volume" if volume else kind_of(path)
    source = partial(Source, stem(path), path, kind)
    if kind == "volume":
        volume = open_volume(path, volume)
        return source(volume.files, volume.shape, volume.notes, subjects=volume.subjects)
    if kind != "kspace":
        scan = open_ct_scan(path)
        found = source(scan.files, scan.geometry.volume_shape, scan.notes, scan.no_target_reason)
        return replace(found, views=scan.geometry.views, detector=scan.geometry.detector_shape)
    if has_own_trajectory(path):  # Its size shows only when the trajectory is read.
        return source((path,), (0, 0, 0), (), "Studies cannot train on non-Cartesian k-space.")
    file = KSpaceFile(path)
    mask = file.mask()
    notes, reason = file.notes + sampling_notes(mask), no_target_reason(mask)
    found = source(file.files, file.shape, notes, reason, coils=file.coils)
    subjects = file.stored.patient, file.stored.header.patient
    return replace(found, subjects=subjects, readout=file.readout, shown=file.shown)


def _search(folder: Path, depth: int, with_outputs: bool = False) -> list[Source]:
    if is_ct_scan(folder):
        return [_source(folder)]
    listed = entries(
        folder, lambda path: with_outputs and path.is_file() or not is_own_output(path)
    )
    scans, kept = [_source(path) for path in ct_scans_in(folder)], set(listed)
    if scans:  # What else lies here is their projections, or reconstructions of them.
        return scans
    images = [path for path in images_in(folder) if path in kept]
    main = group_by_name(images)[0] if images else []
    if 2 * len(main) > len(images) + 1 and not _is_item(main[0]):  # Slices, and a few strays.
        listed = [path for path in listed if suffix(path) not in TIFF_SUFFIXES]
    found = [_source(path) for path in listed if not path.is_dir() and _is_item(path)]
    taken = {source.path for source in found}
    images = [path for path in images if path not in taken]
    dicoms = [] if found else dicom_images(folder)  # Beside other volumes they are their source.
    if dicoms and all(len(file.frames) > 1 for file in dicoms):
        found = [_source(file.path) for file in dicoms if not file.is_localizer]
    elif sum(len(file.frames) for file in dicoms) > max(len(images), STRAYS):
        if not all(file.is_localizer for file in dicoms):
            found = [_source(folder, open_dicom(folder, dicoms))]
    # A picture beside each volume is a preview; many more than that are slices.
    elif images and len(group_by_name(images)[0]) > len(found) + 1:
        if found:
            raise UnrollkitError(
                f"{folder} holds slices such as {images[0].name} beside {found[0].path.name}. "
                "Give the slices a folder of their own."
            )
        found = [_source(folder, open_slices(series(images)))]
    for path in listed:
        if depth and path.is_dir():
            found += _search(path, depth - 1, with_outputs)
    return found


def _is_item(path: Path) -> bool:
    """Whether a file is a whole volume or scan, and not a slice, a mask or a stray."""
    if suffix(path) in TIFF_SUFFIXES:
        return open_tiff(path).shape[0] > 1
    if suffix(path) == ".npy":
        return not MASK_NAME.fullmatch(path.name)
    if suffix(path) == ".mat":
        return may_hold_kspace(path) or stated_layout(path, None)[0].variable is not None
    return suffix(path) in (*VOLUME_READERS, *KSPACE_SUFFIXES) and suffix(path) != ".hdr"
