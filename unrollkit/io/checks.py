"""Checks that every reader makes, and the listing of folders."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from natsort import natsort_keygen, ns

from unrollkit.errors import UnrollkitError

MAX_SIDE = 4096
Spacing = tuple[float, float, float]

#: By the unit's name, in the singular.
MILLIMETRES = {
    **dict.fromkeys(["m", "meter", "metre"], 1e3),
    **dict.fromkeys(["cm", "centimeter", "centimetre"], 10.0),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1.0),
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"], 1e-3),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1e-6),
    "inch": 25.4,
}
# Hidden files, archive litter, and the previews that `unrollkit inspect` writes.
_LITTER = re.compile(r"\..*|__MACOSX.*|.*-inspect(-[0-9]+)?\.png", re.DOTALL)
#: Sorts slice2 before slice10.
natural_key = natsort_keygen(str, ns.IGNORECASE)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a file library raises into one message that names the file."""
    try:
        yield
    except UnrollkitError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise UnrollkitError(f"Cannot read {path}: {error.strerror or error}.") from error
    except MemoryError as error:
        raise UnrollkitError(f"{path} does not fit in memory.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise UnrollkitError(
            f"Cannot read {path}: it is truncated, damaged or of another format ({cause})."
        ) from error


def first_bytes(path: Path, count: int) -> bytes:
    with reading(path), path.open("rb") as file:
        return file.read(count)


def existing(path: Path | str) -> Path:
    """`path` made absolute, with links left as they are named."""
    path = Path(path).expanduser().absolute()
    if not path.exists():
        raise UnrollkitError(f"{path} does not exist.")
    return path.resolve() if ".." in path.parts else path


def sizes(shape: Sequence[int]) -> str:
    return "×".join(str(side) for side in shape)


def as_spacing(steps: Iterable[float], units: Sequence[str] = ()) -> Spacing | None:
    """Three lengths in mm, or None if a header does not give that. No unit means mm."""
    scales = [MILLIMETRES.get(str(u).lower().removesuffix("s"), 1.0) for u in units] + [1.0] * 3
    found = [abs(float(step)) * scale for step, scale in zip(steps, scales, strict=False)]
    if len(found) != 3 or not all(0 < step < math.inf for step in found):
        return None
    return found[0], found[1], found[2]


def check_size(path: Path, shape: Sequence[int], itemsize: int = 4) -> None:
    """Refuse a declared shape that is absurd or too large, before anything is allocated."""
    if not all(1 <= side <= MAX_SIDE for side in shape):
        raise UnrollkitError(
            f"{path} declares a size of {sizes(shape)}; a side must be 1 to {MAX_SIDE:,}."
        )
    check_memory(path, shape, itemsize)


def check_memory(path: Path, shape: Sequence[int], itemsize: int = 4) -> None:
    needed, free = math.prod(int(side) for side in shape) * itemsize, _free_memory()
    if needed > free:
        raise UnrollkitError(
            f"{path} needs {needed / 2**30:.1f} GiB for {sizes(shape)} values, but "
            f"{free / 2**30:.1f} GiB of memory is free. Crop or bin it, or use a larger machine."
        )


def _free_memory() -> int:
    import psutil

    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # A container may allow less than its host has.
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def check_length(path: Path, needed: int, exact: bool = False) -> None:
    """`exact` also refuses bytes to spare, which mean that a size in the header is wrong."""
    if (length := path.stat().st_size) < needed:
        raise UnrollkitError(
            f"{path} is truncated: it holds {length:,} bytes and its header needs {needed:,}."
        )
    if exact and length > needed:
        raise UnrollkitError(f"{path} holds {length:,} bytes, but its header declares {needed:,}.")


def check_real(path: Path, dtype: np.dtype) -> None:
    if dtype.kind not in "buif":
        raise UnrollkitError(f"{path} holds values of type {dtype}; real numbers are needed.")


def check_finite(path: Path, array: np.ndarray) -> None:
    if count := sum(int(np.count_nonzero(~np.isfinite(part))) for part in np.atleast_2d(array)):
        raise UnrollkitError(f"{path} holds {count:,} NaN or infinite values. Replace them.")


def mapped_npy(path: Path) -> np.ndarray:
    """The values of a .npy file that is whole, which are read only when they are used."""
    with reading(path), path.open("rb") as file:
        array = np.lib.format.open_memmap(path, "r")
        # Numbers to spare mean that a size in the header is wrong.
        end = file.seek(array.offset + array.nbytes)
        check_length(path, end, exact=not file.read(32).startswith(b"\x93NUMPY"))
    return array


def suffix(path: Path) -> str:
    """The extension in lower case; .nii.gz counts as one."""
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def stem(path: Path) -> str:
    return path.name if path.is_dir() else path.name[: len(path.name) - len(suffix(path))]


def entries(folder: Path, keep: Callable[[Path], bool] = bool) -> list[Path]:
    """What a folder holds and `keep` accepts, in natural order and without litter."""
    with reading(folder):
        found = [p for p in folder.iterdir() if keep(p) and not _LITTER.fullmatch(p.name)]
    return sorted(found, key=natural_key)


def child(folder: Path, name: str) -> Path | None:
    """The entry of `folder` called `name`, in whatever case."""
    return next((path for path in entries(folder) if path.name.lower() == name.lower()), None)
