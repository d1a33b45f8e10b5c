"""Gradient delays, which move each radial spoke by D·step for a symmetric matrix D, in samples.

Near the centre the spokes oversample k-space many times. D is the matrix with which they agree
best on one object of limited width. Unequal delays also move a spoke sideways; simulators often
leave that out, so its share is fitted too.
"""

import numpy as np
from scipy import optimize
from scipy.spatial.distance import squareform

#: So many spokes for each entry of D are fitted, out to so many cycles per field of view.
_SPOKES, _RADIUS = 6, 2.0
#: The object may be this much wider than the field of view.
_WIDTH = 1.25
_RIDGE = 1e-3


def correct_delays(values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """The points at which `values` (coils, slices, samples) were measured, and a note."""
    spokes = _spokes(points)
    if spokes is None:
        return points, ()
    steps = points[spokes[:, 1]] - points[spokes[:, 0]]
    plane = values[:, np.linalg.norm(values, axis=(0, 2)).argmax()]
    central = np.linalg.norm(points[spokes], axis=2).min(1) < 0.9
    moving = steps.any(axis=0)  # The partitions of a stack of stars are not delayed.
    if central.sum() < _SPOKES or moving.sum() < 2:
        return points, ()
    fit = _fit(plane, points[:, moving], spokes[central], steps[central][:, moving])
    if fit is None:
        return points, ()
    moved, axes = points.copy(), np.flatnonzero(moving)
    moved[spokes[..., None], axes] += _shifts(steps[:, moving], fit)[:, None]
    found = " and ".join(f"{delay:.2f}" for delay in fit[: len(axes)])
    return moved, (f"Gradient delays of {found} samples are corrected on {len(spokes)} spokes.",)


def _shifts(steps: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """`fit` is D's diagonal, its other entries, and the share of D·step that acts sideways."""
    dims = steps.shape[1]
    whole = steps @ (np.diag(fit[:dims]) + squareform(fit[dims:-1]))
    along = steps * ((whole * steps).sum(1) / np.square(steps).sum(1))[:, None]
    return along + fit[-1] * (whole - along)


def _spokes(points: np.ndarray) -> np.ndarray | None:
    """The indices (spokes, samples), if all readouts are straight and evenly sampled."""
    order = np.arange(len(points))
    for length in (n for n in range(min(len(points), 2**13), 15, -1) if len(points) % n == 0):
        for spokes in (order.reshape(-1, length), order.reshape(length, -1).T):
            if all(abs(np.diff(points[some], 2, 1)).max() < 5e-3 for some in (spokes[:1], spokes)):
                return spokes
    return None


def _fit(
    values: np.ndarray, points: np.ndarray, spokes: np.ndarray, steps: np.ndarray
) -> np.ndarray | None:
    """What `_shifts` takes, unless the spokes agree nearly as well without it."""
    chosen = np.random.default_rng(0).permutation(len(spokes))[
        : _SPOKES * 3 * (points.shape[1] - 1)
    ]
    spokes, steps = spokes[chosen], steps[chosen]
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    peaks = np.linalg.norm(values[:, spokes], axis=0).argmax(1)[:, None]
    stride = max(1, int(0.51 / lengths.max()))
    reach = max(2, int(_RADIUS / lengths.max() / stride))
    near = peaks + stride * np.arange(-reach, reach + 1)
    if near.min() < 0 or near.max() >= spokes.shape[1]:  # They start at the centre.
        return None
    near = np.take_along_axis(spokes, near, 1)
    y = values[:, near.ravel()].T.astype(complex)
    y = np.hstack([y.real, y.imag]) / np.linalg.norm(y)

    def misfit(fit: np.ndarray) -> np.ndarray:
        moved = (points[near] + _shifts(steps, fit)[:, None]).reshape(len(y), -1)
        kernel = np.prod([np.sinc(_WIDTH * (k - k[:, None])) for k in moved.T], axis=0)
        residual = np.linalg.inv(kernel / _RIDGE + np.eye(len(y)))
        # Generalised cross-validation: without the trace, spokes that lie apart would always fit.
        return (residual @ y).ravel() / residual.trace()

    # A first guess, as in RING: two spokes cross where their values are most alike.
    power = np.square(y).sum(1)
    alike = (y @ y.T / (power + power[:, None] + 1e-4 * power.max())).reshape(near.shape * 2)
    one, other = np.triu_indices(len(near), 1)
    a, b = np.divmod(alike[one, :, other].reshape(len(one), -1).argmax(1), near.shape[1])
    gaps = points[near[other, b]] - points[near[one, a]]
    delays = np.linalg.lstsq(steps[one] - steps[other], gaps)[0]
    start = [*delays.diagonal(), *delays[np.triu_indices_from(delays, 1)], 0.5]
    fit = optimize.least_squares(misfit, start, xtol=3e-3, ftol=1e-3, gtol=None, max_nfev=20)
    is_better = np.linalg.norm(fit.fun) < 0.7 * np.linalg.norm(misfit(0 * fit.x))
    return fit.x if is_better and abs(fit.x[:-1]).max() > 0.02 else None
