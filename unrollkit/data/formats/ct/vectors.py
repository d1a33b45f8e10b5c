"""Tables of cone-beam vectors in text files: twelve numbers a view."""

import re
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.settings.text import read_text

_MAX_BYTES = 20_000_000
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?")
_FAILED_NUMBER = re.compile(r"(?i:[-+]?(?:nan|inf))|#.*")
# A spreadsheet's #VALUE! or #N/A is a failed number, not the start of a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//")


def read_vectors(path: Path) -> np.ndarray:
    """(views, 12) float64. Comments, blank lines and titles above the table are skipped."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path, _MAX_BYTES).split("\n"), 1):
        fields = _fields(line)
        wrong = [field for field in fields if not _NUMBER.fullmatch(field)]
        is_title = not rows and len(wrong) * 2 >= len(fields)
        if not fields or is_title and not any(map(_FAILED_NUMBER.fullmatch, wrong)):
            continue
        if wrong or len(fields) != 12:
            found = f"{wrong[0][:30]!r} is not a number" if wrong else f"{len(fields)} numbers"
            raise UnrollkitError(
                f"{path}, line {number}: {found}. A view needs 12 numbers: source, detector "
                "centre, column step and row step, each as x y z."
            )
        rows.append([float(field) for field in fields])
    if not rows:
        raise UnrollkitError(f"{path} holds no vectors. It needs a line of 12 numbers a view.")
    return check_vectors(path, np.array(rows))


def check_vectors(path: Path, vectors: np.ndarray) -> np.ndarray:
    source, centre, u, v = np.split(vectors, 4, axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        volume = np.abs(np.sum(np.cross(u, v) * (centre - source), axis=1))
    for view in np.flatnonzero(~(np.isfinite(volume) & (volume > 0)))[:1]:
        raise UnrollkitError(
            f"{path}: vector row {view + 1} describes no detector that faces the source. "
            "The order is source, detector centre, column step, row step."
        )
    return vectors


def _fields(line: str) -> list[str]:
    line = _COMMENT.split(line, maxsplit=1)[0].replace("−", "-")
    quoted = re.findall(r'"([^"]*)"', line)
    spaced = [field.strip(',"') for field in re.split(r"[\s;]+", line)]
    for fields in (quoted, [field for field in spaced if field]):
        if len(fields) == 12:  # Twelve fields already, so a comma inside one is a decimal comma.
            return [field.strip().replace(",", ".") for field in fields]
    return [field for field in re.split(r'[\s;,"]+', line) if field]
