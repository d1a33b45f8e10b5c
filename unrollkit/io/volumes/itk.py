"""MetaImage through SimpleITK, and NRRD through pynrrd, which also reads bzip2."""

import bz2
import io
import math
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import as_spacing, check_length, check_size, first_bytes, reading
from unrollkit.io.volume import LPS, VolumeFile, placed, reversed_axes

_MAX_HEADER = 2**20
_SPATIAL = {"domain", "space", "none", "???"}
_NRRD_SPACES = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": LPS}
_CHANNELS = "holds several channels or time points. Save one."


def open_metaimage(path: Path) -> VolumeFile:
    import SimpleITK as sitk  # Slow to import, and most data do not need it.

    with reading(path):
        # SimpleITK does not tell where the values lie. That line ends the header.
        head = re.match(rb"(?s).*?ElementDataFile\s*=([^\n]*)\n?", first_bytes(path, _MAX_HEADER))
        if head is None or not re.search(rb"(?m)^\s*NDims\s*=\s*[2-5]\s*$", head[0]):
            raise ValueError("no MetaImage header")
        name = head[1].decode().strip()
        data, start = (path, head.end()) if name.upper() == "LOCAL" else (_beside(path, name), 0)
        file = sitk.ImageFileReader()
        file.SetImageIO("MetaImageIO")
        file.SetFileName(str(path))
        file.ReadImageInformation()
        check_size(path, file.GetSize(), 12)
        shape, dims = reversed_axes(path, file.GetSize()), file.GetDimension()
        if file.GetNumberOfComponents() > 1:
            raise UnrollkitError(f"{path} {_CHANNELS}")
        dtype = sitk.GetArrayFromImage(sitk.Image([1, 1], file.GetPixelID())).dtype
        needed = math.prod(shape) * dtype.itemsize
        is_packed = re.search(rb"CompressedData\s*=\s*[Tt1]", head[0])
        if not is_packed:
            check_length(data, start + needed, exact=b"HeaderSize" not in head[0])
        steps = np.reshape(file.GetDirection(), (dims, dims)) * file.GetSpacing()

    def load() -> np.ndarray:
        if not is_packed:
            return sitk.GetArrayFromImage(file.Execute())
        # SimpleITK would return whatever part of a damaged stream it could unpack.
        order: Any = ">" if re.search(rb"ByteOrderMSB\s*=\s*[Tt1]", head[0]) else "<"
        values = np.frombuffer(_unpacked(data, start, needed), dtype.newbyteorder(order))
        return values.reshape(shape).astype(np.float32)

    has_spacing = re.search(rb"ElementSpacing|ElementSize", head[0])
    spacing = as_spacing(file.GetSpacing()[2::-1]) if has_spacing else None
    affine = placed(steps[:3, :3], file.GetOrigin()[:3], LPS) if dims > 2 else None
    files = tuple(dict.fromkeys((path, data)))
    return VolumeFile("MetaImage", files, shape, spacing, load, (), affine)


def open_nrrd(path: Path) -> VolumeFile:
    import nrrd

    with reading(path):
        text = io.BytesIO(first_bytes(path, _MAX_HEADER))
        header: Any = nrrd.read_header(text)
        declared = header["sizes"].tolist()
        check_size(path, declared, 12)
        shape, kinds = reversed_axes(path, declared), header.get("kinds", ())
        if {kind.lower() for n, kind in zip(declared, kinds, strict=False) if n > 1} - _SPATIAL:
            raise UnrollkitError(f"{path} {_CHANNELS}")
        name = header.get("data file", header.get("datafile"))
        data, start = (_beside(path, name), 0) if name else (path, text.tell())
        steps, units, affine = header.get("spacings", ()), header.get("units", ()), None
        if "space directions" in header:
            directions = np.array(header["space directions"][:3], float)
            steps, units = np.linalg.norm(directions, axis=1), header.get("space units", ())
            space = re.sub(r"([a-z])[a-z]{3,}-?", r"\1", header.get("space", "").lower())
            if space in _NRRD_SPACES and (millimetres := as_spacing(steps, units)):
                scale, origin = millimetres[0] / steps[0], header.get("space origin", np.zeros(3))
                affine = placed(scale * directions.T, scale * origin, _NRRD_SPACES[space])
        spacing = as_spacing(steps[2::-1], units[2::-1])

    def load() -> np.ndarray:
        if header["encoding"] in ("gzip", "gz", "bzip2", "bz2"):
            _unpacked(data, start, 8 * math.prod(shape))  # pynrrd has no limit, and no checksum.
        elif header["encoding"] != "raw" and not data.read_bytes()[-1:].isspace():
            raise ValueError("its last number ends no line")
        return nrrd.read(str(path), index_order="C")[0]

    return VolumeFile("NRRD", tuple(dict.fromkeys((path, data))), shape, spacing, load, (), affine)


def _beside(header: Path, name: str) -> Path:
    if not (header.parent / name).is_file():
        raise UnrollkitError(f"{header} keeps its values in {name}, which must be one file.")
    return header.parent / name


def _unpacked(path: Path, start: int, most: int) -> bytes:
    """The whole stream at `start`, which is unpacked no further than `most` bytes."""
    packed = path.read_bytes()[start:]
    stream: Any = bz2.BZ2Decompressor() if packed[:3] == b"BZh" else zlib.decompressobj(47)
    values = stream.decompress(packed, most + 1)
    if not stream.eof:
        raise ValueError("its packed values break off, or are more than its header declares")
    return values
