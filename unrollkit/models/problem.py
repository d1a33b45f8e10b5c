"""A scan made ready for a method: its first estimate, its scale and its data step."""

from dataclasses import dataclass

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.models.subproblem import DataStep
from unrollkit.operators.approximation.fit import fit_normal
from unrollkit.operators.approximation.normal import NormalApproximation
from unrollkit.operators.box import as_shape
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.data_term import DataTerm
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.solvers import fista
from unrollkit.settings.run import Settings


@dataclass(frozen=True)
class Problem:
    """All that a method may know of a scan. It holds no ground truth."""

    y: Tensor
    start: Tensor
    #: Networks see volumes divided by this, so the data's units do not matter to them.
    scale: float
    step: DataStep

    @property
    def physics(self) -> LinearPhysics:
        return self.step.term.physics


def modality_of(physics: LinearPhysics) -> str:
    if isinstance(physics, ConeBeam):
        return "cbct"
    return "mri" if isinstance(physics, CartesianMRI) else "custom"


def least_squares(term: DataTerm, y: Tensor, lipschitz: float, iterations: int) -> Tensor:
    """Accelerated gradient descent from zero, stopped early. Attenuation is kept non-negative."""
    non_negative = modality_of(term.physics) == "cbct"

    def step(x: Tensor) -> Tensor:
        x = x.sub(term.gradient(x, y), alpha=1 / lipschitz)
        return x.clamp_(min=0) if non_negative else x

    return fista(step, y.new_zeros((1, *term.shape)), iterations)


def first_estimate(
    term: DataTerm, y: Tensor, kind: str, iterations: int, lipschitz: float | None = None
) -> Tensor:
    """x₀ of the whole scan. `term` is unfiltered, and `lipschitz` its norm if that is known."""
    if kind == "fdk":
        return term.physics.fdk(y)
    lipschitz = lipschitz or term.lipschitz(y.device)
    if kind == "adjoint":
        return term.back_project(y) / lipschitz
    return least_squares(term, y, lipschitz, iterations)


def scale_of(start: Tensor) -> float:
    """The 99.5th percentile of the estimate's magnitude: its brightness, less a few outliers."""
    values = start.flatten(2)[0]
    # An odd stride keeps the sample of a large volume from lining up with its rows.
    magnitude = values[:, :: values.shape[1] // 2**22 | 1].square().sum(0).sqrt()
    return float(magnitude.quantile(0.995)) or float(magnitude.max()) or 1.0


def fit_approximation(
    term: DataTerm, settings: Settings, device: torch.device | str
) -> NormalApproximation:
    """H for the operator that the data step uses."""
    options = settings.fit.model_dump(exclude={"form"})
    return fit_normal(term.physics, term.shape, filtered=term.filtered, device=device, **options)


def pose(y: Tensor, physics: LinearPhysics, settings: Settings) -> Problem:
    """The problem of one scan, from its measurements alone."""
    if not torch.isfinite(y).all():
        raise UnrollkitError("The measurements hold NaN or infinite values.")
    if modality_of(physics) == "custom":
        channels, *sides = physics.A_adjoint(y).shape[1:]
    else:
        channels, sides = physics.channels, physics.volume_shape
    plain = DataTerm(physics, channels, as_shape(sides, "The operator's volume"))
    term = DataTerm(physics, channels, plain.volume_shape, settings.filters)
    lipschitz = term.lipschitz(y.device)
    known = None if term.filtered else lipschitz
    start = first_estimate(plain, y, settings.start, settings.least_squares.iterations, known)
    fitted = fit_approximation(term, settings, y.device) if settings.approximates else None
    step = DataStep(term, lipschitz, fitted, settings.fit.form == "paper")
    return Problem(y, start, scale_of(start), step)
