"""The bytes that follow a NRRD or MetaImage header. Their libraries trust them too far."""

import bz2
import zlib
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.io.checks import reading

MAX_HEADER, _BLOCK = 2**20, 2**22


def data_file(header: Path, name: str) -> Path:
    """The one file that a detached header names."""
    if name.upper().startswith("LIST") or "%" in name and not (header.parent / name).is_file():
        raise UnrollkitError(f"{header} spreads its values over many files. Save them as one.")
    if not (header.parent / name).is_file():
        raise UnrollkitError(f"{header} keeps its values in {name}, which is missing.")
    return header.parent / name


def check_packed(path: Path, start: int, needed: int) -> int:
    """Check that the stream at `start` is whole and holds `needed` bytes; return its length.

    It is unpacked a block at a time, and no further than it should go.
    """
    with reading(path), path.open("rb") as file:
        file.seek(start)
        block, length = file.read(_BLOCK), 0
        is_bzip2 = block.startswith(b"BZh")
        stream: Any = bz2.BZ2Decompressor() if is_bzip2 else zlib.decompressobj(zlib.MAX_WBITS | 32)
        while not stream.eof and length <= needed:
            count = len(stream.decompress(block, _BLOCK))
            length += count
            block = b"" if is_bzip2 else stream.unconsumed_tail
            if not count and not stream.eof and not (block := block + file.read(_BLOCK)):
                raise UnrollkitError(f"{path} is truncated: its packed values break off.")
        if length != needed:
            raise UnrollkitError(
                f"{path} is damaged: it unpacks to {'more' if length > needed else 'fewer'} than "
                f"the {needed:,} bytes that its header declares."
            )
        return file.tell() - start - len(stream.unused_data)
