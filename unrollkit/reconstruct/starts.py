"""Least squares and total variation, as first estimates and as a last correction."""

from collections.abc import Callable

import torch
from torch import Tensor

from unrollkit.operators.data_term import DataTerm
from unrollkit.operators.solvers import fista
from unrollkit.operators.tv_prox import TvProx
from unrollkit.settings.schema import Refit, TvStart

#: The TV start's rough estimate: iterations of least squares, then of TV at a typical weight.
_ROUGH, _SMOOTHED, _TYPICAL_WEIGHT = 5, 10, 3e-3


def brightness(start: Tensor) -> Tensor:
    """The 99.5th percentile of the estimate's magnitude: its largest value, less a few outliers."""
    values = start.flatten(2)[0]
    # An odd stride keeps the sample of a large volume from lining up with its rows.
    squares = values[:, :: values.shape[1] // 2**22 | 1].square().sum(0)
    # The root has no gradient at zero.
    magnitude = squares.clamp(min=torch.finfo(squares.dtype).tiny).sqrt() * (squares > 0)
    return magnitude.quantile(0.995) or magnitude.max() or magnitude.new_ones(())


def scale_of(start: Tensor) -> float:
    return float(brightness(start))


def least_squares(
    term: DataTerm, y: Tensor, lipschitz: float, iterations: int, non_negative: bool
) -> Tensor:
    """Accelerated gradient descent from zero, stopped early."""
    back_projected = term.back_project(y)

    def step(x: Tensor) -> Tensor:
        x = x.sub(term.normal(x) - back_projected, alpha=1 / lipschitz)
        return x.clamp_(min=0) if non_negative else x

    return fista(step, y.new_zeros((1, *term.shape), dtype=y.real.dtype), iterations)


@torch.no_grad()
def total_variation(
    term: DataTerm,
    y: Tensor,
    lipschitz: float,
    start: Tensor,
    weight: float,
    iterations: int,
    non_negative: bool,
    tick: Callable[[], None] = lambda: None,
    tolerance: float = 0.0,
) -> Tensor:
    """Minimise ½‖A x − y‖² / L + weight·TV(x) by FISTA. TV is isotropic."""
    prox, back_projected = TvProx(start, weight, non_negative), term.back_project(y)

    def step(x: Tensor) -> Tensor:
        return prox(x.sub(term.normal(x) - back_projected, alpha=1 / lipschitz))

    return fista(step, start, iterations, tick, tolerance)


def tv_start(
    term: DataTerm,
    y: Tensor,
    lipschitz: float,
    options: TvStart,
    non_negative: bool,
    tick: Callable[[], None] = lambda: None,
) -> Tensor:
    """TV with a weight in proportion to the noise that one data step brings into the volume.

    So it suits any size, geometry and noise level, and needs no ground truth.
    """
    x, noise = rough_estimate(term, y, lipschitz, non_negative)
    weight = options.strength * noise / lipschitz or _TYPICAL_WEIGHT * scale_of(x)
    return total_variation(term, y, lipschitz, x, weight, options.iterations, non_negative, tick)


def rough_estimate(
    term: DataTerm, y: Tensor, lipschitz: float, non_negative: bool
) -> tuple[Tensor, float]:
    """A few iterations of TV at a typical weight, and the noise that their residual shows."""
    x = least_squares(term, y, lipschitz, _ROUGH, non_negative)
    weight = _TYPICAL_WEIGHT * scale_of(x)
    x = total_variation(term, y, lipschitz, x, weight, _SMOOTHED, non_negative)
    return x, noise_of(term, term.physics.A(x) - y)


def noise_of(term: DataTerm, residual: Tensor) -> float:
    """The back-projection's noise. Random signs turn the residual into noise of its strength."""
    generator = torch.Generator().manual_seed(0)
    signs = torch.randint(2, residual.shape, generator=generator, dtype=torch.int8)
    noise = term.back_project(residual * signs.mul_(2).sub_(1).to(residual.device))
    return float(noise.square_().mean().sqrt())


@torch.no_grad()
def refit(
    term: DataTerm,
    y: Tensor,
    lipschitz: float,
    x: Tensor,
    options: Refit,
    non_negative: bool,
    tick: Callable[[], None] = lambda: None,
) -> Tensor:
    """A few iterations of TV from x, at a weight in proportion to what x leaves unexplained."""
    weight = options.strength * noise_of(term, term.physics.A(x) - y) / lipschitz
    if not weight:
        return x
    prox = TvProx(x, weight, non_negative)

    def step(z: Tensor) -> Tensor:
        """A reconstruction's memory peaks here, so it keeps no Aᵀy and works in place."""
        out = None if z is x else z
        return prox(torch.sub(z, term.gradient(z, y), alpha=1 / lipschitz, out=out))

    return fista(step, x, options.iterations, tick)
