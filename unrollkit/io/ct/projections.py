"""What the cone-beam readers hand over, and the choice of views."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from unrollkit.errors import UnrollkitError
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry


@dataclass(frozen=True)
class Projections:
    """Line integrals (rows, views, columns) with their geometry."""

    values: np.ndarray
    geometry: ConeBeamGeometry
    notes: tuple[str, ...]
    #: (rows, columns), the pixels that were repaired in some view.
    marks: np.ndarray
    #: Why they should give no ground truth, where that shows only in the values.
    doubt: str | None = None


def spread_views(path: Path, total: int, wanted: int | None) -> np.ndarray:
    """Indices of `wanted` evenly spread views out of `total`; all of them for None."""
    count = total if wanted is None else wanted
    if not 1 <= count <= total:
        raise UnrollkitError(f"{path} has {total} views; ask for 1 to {total}, not {wanted}.")
    return np.arange(count) * total // count
