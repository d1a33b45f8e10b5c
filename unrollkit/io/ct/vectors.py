"""A scan's geometry in text files: an angle, or twelve numbers, a view."""

import re
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.settings.text import read_text

_MAX_BYTES = 20_000_000
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?")
_FAILED_NUMBER = re.compile(r"(?i:[-+]?(?:nan|inf))|#.*")
_TITLE = re.compile(r"(?i:(?!(?:nan|inf|n/?a)$))[^\W\d].*")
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


def read_angles(path: Path) -> np.ndarray:
    """(views,) in degrees: one a line, perhaps after the view's number, or all on one line."""
    lines: list[list[str]] = []
    for number, line in enumerate(read_text(path, _MAX_BYTES // 5).split("\n"), 1):
        line = _COMMENT.split(line, maxsplit=1)[0].replace("−", "-")
        fields = [field.strip(",") for field in re.split(r'[\s;:"°[\]]+', line) if field.strip(",")]
        parts = [part for field in fields for part in field.split(",")]
        wrong = [part for part in parts if not _NUMBER.fullmatch(part)]
        is_title = not lines and parts and _TITLE.match(parts[0])
        if wrong and not is_title:
            raise UnrollkitError(f"{path}, line {number}: {wrong[0][:30]!r} is not an angle.")
        if fields and not is_title:
            lines.append(fields)
    if not lines:
        raise UnrollkitError(f"{path} holds no angles. It needs one a line, in degrees.")
    angles = _one_column(path, lines)
    if not (np.abs(angles) < 1e9).all():
        raise UnrollkitError(f"{path} holds an angle of {np.abs(angles).max():g}°.")
    if len(angles) > 8 and 2.5 < np.ptp(angles) < 6.5:
        raise UnrollkitError(
            f"{path} seems to be in radians: its angles span {np.ptp(angles):.3g}. Save degrees."
        )
    return angles


def _one_column(path: Path, lines: list[list[str]]) -> np.ndarray:
    fields = [field for line in lines for field in line]
    decimal_commas = not any("." in field or field.count(",") > 1 for field in fields)
    if not decimal_commas:
        lines = [[part for field in line for part in field.split(",")] for line in lines]
    elif len(lines) > 2 and all(len(line) == 1 and "," in line[0] for line in lines):
        whole, rest = np.array([field.split(",") for field in fields], float).T
        if (np.diff(whole) == 1).all() and (np.diff(rest) != 0).all():
            raise UnrollkitError(
                f"{path}: {fields[1]!r} may be a decimal number, or a view and its angle. "
                "Write one angle a line, with a decimal point."
            )
    try:
        table = np.array([[field.replace(",", ".") for field in line] for line in lines], float)
    except ValueError:
        table = np.empty((0, 0))
    if 1 in table.shape:
        return table.ravel()
    if table.shape[1] == 2 and (np.diff(table[:, 0]) == 1).all():
        return table[:, 1]
    raise UnrollkitError(f"{path} must hold one angle a line, alone or after the view's number.")


def check_vectors(path: Path, vectors: np.ndarray) -> np.ndarray:
    source, centre, u, v = np.split(vectors, 4, axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        volume = np.abs(np.sum(np.cross(u, v) * (centre - source), axis=1))
    for view in np.flatnonzero(~((np.abs(vectors) < 1e12).all(axis=1) & (volume > 1e-100)))[:1]:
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
