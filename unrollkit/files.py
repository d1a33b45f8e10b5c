"""Stored files: atomic writes, content digests, and text with no full paths."""

import errno
import hashlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent
#: The code that fills the cache, the further code that a trial runs, and the exceptions to both.
_PREPARES = (
    "operators/", "core/", "io/", "reconstruct/", "data/",
    "settings/run.py", "settings/parts.py", "settings/schema.py", "settings/declared.py",
    "settings/modalities.py",
)  # fmt: skip
_TRAINS = ("core/networks/", "core/prior.py", "reconstruct/model.py", "training/")
_NO_NUMBERS = (
    "io/preview.py", "io/summary.py", "io/write.py", "data/cost.py", "training/budget.py",
    "training/gpus.py", "training/preflight.py", "training/rehearsal.py", "training/timing.py",
)  # fmt: skip
#: The folders of an absolute path. Each one's name may have up to three words.
_FOLDERS = re.compile(
    r"""(?:(?<![^\s'"`=(\[,“])|(?<=://))/+(?:(?:[^\s/'"]+ ){0,2}[^\s/'"]+/)+(?=[^\s/])"""
)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block ends without an error.

    The temporary name ends in the real one, so writers that go by the extension still work.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except Exception as error:
        # A writer may trip over its own half-written file, as matplotlib's for PDF does.
        if error.__context__ and is_disk_full(error.__context__):
            raise error.__context__ from None
        raise
    finally:
        temporary.unlink(missing_ok=True)


def is_disk_full(error: BaseException) -> bool:
    """NumPy and safetensors report it in their own words."""
    said = re.search(
        r"No space left on device|Disk quota exceeded|requested and \d+ written", str(error)
    )
    return getattr(error, "errno", 0) in (errno.ENOSPC, errno.EDQUOT) or bool(said)


def write_json(path: Path, value: Any) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(value, indent=1, ensure_ascii=False), encoding="utf-8")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def without_folders(text: str) -> str:
    """What people share names a file as "…/NAME", and so tells nothing of this machine."""
    if text.startswith("/") and not re.search(r": |\.$", text):  # One path, whatever its spaces.
        return f"…/{Path(text).name}"
    return _FOLDERS.sub("…/", text)


def shareable(value: Any) -> Any:
    """A record's content with no absolute path."""
    if isinstance(value, dict):
        return {key: shareable(one) for key, one in value.items()}
    if isinstance(value, list):
        return [shareable(one) for one in value]
    return without_folders(value) if isinstance(value, str) else value


def digest(value: Any) -> str:
    """SHA-256 of a JSON value, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@cache
def source_version() -> str:
    """A digest of every byte of unrollkit's source, which the nodes of a cluster must share."""
    return _version(("",), ())


@cache
def code_version() -> str:
    """A digest of the code that computes a trial's numbers."""
    return _version(_PREPARES + _TRAINS, _NO_NUMBERS)


@cache
def preparation_version() -> str:
    """A digest of the code that computes what the cache holds."""
    return _version(_PREPARES, _NO_NUMBERS + _TRAINS)


def _version(included: tuple[str, ...], excluded: tuple[str, ...]) -> str:
    names = sorted(path.relative_to(_PACKAGE).as_posix() for path in _PACKAGE.rglob("*.py"))
    counted = (n for n in names if n.startswith(included) and not n.startswith(excluded))
    return digest([file_digest(_PACKAGE / name) for name in counted])[:12]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
