"""MetaImage, through SimpleITK."""

import math
import re
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import as_spacing, check_length, check_size, first_bytes, reading
from unrollkit.io.volume import VolumeFile, reversed_axes
from unrollkit.io.volumes.payload import MAX_HEADER, check_packed, data_file


def open_metaimage(path: Path) -> VolumeFile:
    import SimpleITK as sitk  # Slow to import, and most data do not need it.

    with reading(path):
        fields, start = _fields(path)
        declared = [int(side) for side in fields.get("DimSize", "").split()]
        if str(len(declared)) != fields.get("NDims") or len(declared) > 5:
            raise UnrollkitError(f"{path} is damaged: its NDims and DimSize do not agree.")
        check_size(path, declared, 12)
        shape = reversed_axes(path, declared)
        name, data = fields["ElementDataFile"], path
        if name.upper() != "LOCAL":
            data, start = data_file(path, name), 0
        reader = sitk.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        reader.SetFileName(str(path))
        reader.ReadImageInformation()
        if reader.GetNumberOfComponents() > 1 or not _is_true(fields.get("BinaryData", "True")):
            raise UnrollkitError(f"{path} holds several channels, or text. Save one, as binary.")
        itemsize = sitk.Image([1, 1], reader.GetPixelID()).GetSizeOfPixelComponent()
        needed, skip = math.prod(shape) * itemsize, int(fields.get("HeaderSize", 0))
        start = skip if skip > 0 else start
        is_packed = _is_true(fields.get("CompressedData", ""))
        stored = int(fields.get("CompressedDataSize", 1)) if is_packed else needed
        check_length(data, start + stored, exact=not (is_packed or skip))

    def load() -> np.ndarray:
        if is_packed:  # SimpleITK returns whatever part of a damaged stream it could unpack.
            length = check_packed(data, start, needed)
            if length > int(fields.get("CompressedDataSize", 0 if start else length)):
                raise UnrollkitError(f"{path} is damaged: its CompressedDataSize is wrong.")
        return sitk.GetArrayFromImage(reader.Execute())

    has_spacing = "ElementSpacing" in fields or "ElementSize" in fields
    spacing = as_spacing(reader.GetSpacing()[2::-1]) if has_spacing else None
    return VolumeFile("MetaImage", tuple(dict.fromkeys((path, data))), shape, spacing, load)


def _fields(path: Path) -> tuple[dict[str, str], int]:
    """The header's lines and its length, for what SimpleITK does not tell: where the values lie."""
    block = first_bytes(path, MAX_HEADER)
    last = re.search(rb"^[ \t]*ElementDataFile[ \t]*=.*(\n|\Z)", block, re.MULTILINE)
    if last is None:
        raise UnrollkitError(
            f"{path} has no MetaImage header: it is truncated or of another format."
        )
    lines = filter(str.strip, block[: last.end()].decode(errors="replace").split("\n"))
    pairs = [re.fullmatch(r"\s*([^=\s][^=]*?)\s*=(.*)", line) for line in lines]
    if not all(pairs):
        raise UnrollkitError(f"{path} is damaged: a line of its header is not `key = value`.")
    return {pair[1]: pair[2].strip() for pair in pairs if pair}, last.end()


def _is_true(word: str) -> bool:
    return word.startswith(("T", "t", "1"))
