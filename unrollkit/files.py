"""Stored files: atomic writes, format versions and content digests."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError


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
    finally:
        temporary.unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(value, indent=1, ensure_ascii=False), encoding="utf-8")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def check_version(path: Path, found: object, newest: int) -> None:
    """Refuse a stored file of a format that this release does not know."""
    if str(found) not in map(str, range(1, newest + 1)):
        raise UnrollkitError(
            f"{path} has format version {found}, and this unrollkit reads up to {newest}. "
            "Upgrade unrollkit."
        )


def digest(value: Any) -> str:
    """SHA-256 of a JSON value, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@cache
def code_version() -> str:
    """A digest of unrollkit's own source, which changes more often than its version number."""
    return digest([file_digest(path) for path in sorted(Path(__file__).parent.rglob("*.py"))])[:12]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
