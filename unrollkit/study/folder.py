"""Where a study lives under `--out`, and the lock that keeps a second copy from starting."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from unrollkit.errors import UnrollkitError
from unrollkit.files import digest

#: The copy of the search space in a study's folder.
SPACE_FILE = "space.yaml"
_RESERVED = re.compile(r"cache|trials|mlruns|mlflow.*", re.IGNORECASE)


def safe_name(name: str) -> str:
    """A folder name that stays inside `--out`, and differs for different names."""
    safe = re.sub(r"[^\w-]+", "_", name).strip("_-").encode()[:64].decode(errors="ignore")
    if safe == name and not _RESERVED.fullmatch(name):
        return name
    return f"{safe or 'study'}-{digest(name)[:6]}"


def folder_name(name: str, preset: str | None, data: Path | None) -> str:
    """The study's name, then the preset and the data where they are not the space's own."""
    parts = [safe_name(name)]
    if preset:
        parts.append(preset)
    if data:
        parts += [safe_name(data.name), digest(str(data))[:6]]
    return "-".join(parts)


def keep_report(folder: Path) -> Path:
    """Copy a study's report into the next free `earlier/N` in its folder."""
    files = [path for path in folder.iterdir() if path.is_file() and path.name[0] != "."]
    number = 1 + max(
        (int(p.name) for p in folder.glob("earlier/*") if p.name.isdecimal()), default=0
    )
    kept = folder / "earlier" / str(number)
    kept.mkdir(parents=True)
    for path in files:
        shutil.copy2(path, kept)
    return kept


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold the study's lock. The system releases it however this process ends."""
    lock = FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout as error:
        raise UnrollkitError(
            f"This study is already running in {folder}. Wait for it, stop it, or give another "
            "--out."
        ) from error
    except OSError as error:
        raise UnrollkitError(
            f"Cannot write to {folder}: {error.strerror}. Give another --out."
        ) from error
    try:
        yield
    finally:
        lock.release()
