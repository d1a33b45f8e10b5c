"""Where a study lives under `--out`, and the lock that keeps a second copy from starting."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from unrollkit.errors import UnrollkitError
from unrollkit.files import digest
from unrollkit.stored.studies import STUDY_FILE

#: The copy of the search space in a study's folder.
SPACE_FILE = "space.yaml"
#: A study's folder has one of these files. The last is that of a study that only draws pictures.
_MARKS = (".unrollkit", STUDY_FILE, ".settings")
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
    numbers = [int(path.name) for path in folder.glob("earlier/*") if path.name.isdecimal()]
    kept = folder / "earlier" / str(max(numbers, default=0) + 1)
    kept.mkdir(parents=True)
    for path in files:
        shutil.copy2(path, kept)
    return kept


def check_own(folder: Path) -> None:
    """Refuse a folder that holds files and is no study's, as a study would write over them."""
    names = {path.name for path in folder.glob("*")}
    if names.isdisjoint(_MARKS) and (theirs := sorted(n for n in names if n[0] != ".")):
        raise UnrollkitError(
            f"The study would write to {folder}, which holds files that it did not make, such as "
            f"{theirs[0]}. Give another --out, or another `name` in the search space."
        )


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold the study's lock. The system releases it however this process ends."""
    check_own(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARKS[0]).touch()
        held = FileLock(folder / ".lock").acquire(blocking=False)
    except Timeout as error:
        raise UnrollkitError(
            f"This study is already running in {folder}. Wait for it, stop it, or give another "
            "--out."
        ) from error
    except OSError as error:
        raise UnrollkitError(
            f"Cannot write to {folder}: {error.strerror}. Give another --out."
        ) from error
    with held:
        yield
