"""A scan's geometry in text files: an angle, or twelve numbers, a view."""

import re
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.io.text import read_text

# A spreadsheet's #VALUE! or #N/A is a failed number, not the start of a comment.
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?]|N/A)|%|//).*")
_TITLE = r'(?![\s"]*(nan|inf|n/?a)\b)([ \t";,]*[^\W\d].*|[^\d#\n]*)\n'
# A separator outside a comment, or a title such as "view": a column of angles was meant to follow.
_NUMBERED = r'(?im)^[^#%/\n]*[,;:\t]|^[ "#%/]*(view|proj|frame|image|ind|idx|num|(i|n|no|nr)\b)'


def _read_table(path: Path, max_bytes: int) -> np.ndarray:
    """The numbers below any titles. Commas are decimal if no number has a point, or two."""
    text = _COMMENT.sub("", read_text(path, max_bytes)).replace("−", "-") + "\n"
    text = re.sub(rf"(?i)\A({_TITLE})*+", lambda titles: "\n" * titles[0].count("\n"), text)
    if re.search(r'[0-9][ "]*[,;][ "]*[,;][ ",;]*[-+.0-9]', text):
        raise UnrollkitError(f"{path} has an empty cell between two numbers.")
    text = re.sub(r'[;:"°[\]]', " ", text)
    if not re.search(r"\.|[0-9],\S*,[-0-9]", text):
        text = re.sub(r"(?<=[0-9]),(?=[0-9])", ".", text)
    rows: list[np.ndarray] = []
    for number, line in enumerate(text.replace(",", " ").split("\n"), 1):
        try:
            row = np.array(line.split(), float)
            if not (np.abs(row) < 1e12).all():
                raise ValueError("it holds NaN, or a number beyond 1e12")
            if rows and len(row) not in (0, len(rows[0])):
                raise ValueError(f"{len(row)} numbers, where the first row has {len(rows[0])}")
        except ValueError as error:
            raise UnrollkitError(f"{path}, line {number}: {str(error)[:100]}.") from error
        rows += [row] * bool(len(row))
    if not rows:
        raise UnrollkitError(f"{path} holds no numbers. It needs a line for each view.")
    return np.array(rows)


def read_vectors(path: Path) -> np.ndarray:
    return check_vectors(path, _read_table(path, 20_000_000))


def read_angles(path: Path) -> np.ndarray:
    """(views,) in degrees: one a line, perhaps after the view's number, or all on one line."""
    table = _read_table(path, 4_000_000)
    if table.shape[1] == 2 < len(table) and (np.diff(table[:, 0]) == 1).all():
        return table[:, 1]
    if 1 not in table.shape:
        raise UnrollkitError(f"{path} must hold one angle a line, alone or after its number.")
    angles, text = table.ravel(), read_text(path, 4_000_000)
    counts = (np.diff(angles // 1) == 1).all()
    if counts and np.ptp(angles % 1) > 1e-9 and "." not in text:
        raise UnrollkitError(
            f"{path}: a line such as 1,9 may be a decimal number, or a view and its angle. "
            "Write one angle a line, with a decimal point."
        )
    if counts and len(table) > 1 and not (angles % 1).any() and re.search(_NUMBERED, text):
        raise UnrollkitError(
            f"{path} seems to hold the views' numbers, and an empty column of angles or none. "
            f"If these are the angles, write `angles: {{start: {angles[0]:g}, step: 1}}`."
        )
    return angles


def check_vectors(path: Path, vectors: np.ndarray) -> np.ndarray:
    order = "source, detector centre, column step and row step, each as x y z"
    if vectors.shape[1] != 12:
        raise UnrollkitError(f"{path} has {vectors.shape[1]} numbers a view, not 12: {order}.")
    source, centre, u, v = np.split(vectors, 4, axis=1)
    volume = np.abs(np.sum(np.cross(u, v) * (centre - source), axis=1))
    is_near = np.linalg.norm(centre - source, axis=1) < np.linalg.norm(u + v, axis=1)
    for view in np.flatnonzero((volume < 1e-100) | is_near)[:1]:
        raise UnrollkitError(
            f"{path}: vector row {view + 1} describes no detector that faces the source. "
            f"The order is {order}."
        )
    return vectors
