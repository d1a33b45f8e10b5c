"""From a run's settings to the plain arguments that describe a scan's problem."""

from collections.abc import Callable
from dataclasses import replace

from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.core.approximation.fit import fit_normal
from unrollkit.core.approximation.normal import NormalApproximation
from unrollkit.core.data_term import DataTerm
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.field import enclosing
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.progress import Stages, silent, ticker
from unrollkit.reconstruct.starts import Start
from unrollkit.reconstruct.tv import Tv
from unrollkit.settings.run import Settings


def term_of(
    settings: Settings, plain: DataTerm, fit: Callable[[DataTerm], NormalApproximation] | None
) -> DataTerm:
    """The term of the data steps. `fit` gives the H of a term; without it the term is exact."""
    term = replace(plain, ramp=settings.ramp, non_negative=settings.modality_impl.non_negative)
    if fit is None or not settings.approximates:
        return term
    return replace(term, approximation=fit(term), paper_form=settings.fit.form == "paper")


def fitted(settings: Settings, term: DataTerm) -> NormalApproximation:
    options = settings.fit.model_dump(exclude={"form"})
    return fit_normal(
        term.operator, term.shape, filtered=term.filtered, device=term.device, **options
    )


def start_of(settings: Settings) -> Start:
    kind, tv = settings.method_impl.start(settings), settings.tv_start
    if kind == "tv":
        return Start(kind, settings.start_ramp, tv.iterations, tv.strength, tv.solver == "subsets")
    return Start(kind, settings.start_ramp, settings.start_iterations)


def needs_noise(settings: Settings) -> bool:
    return settings.network.noise_input or settings.data_step == "cg"


def refitted(
    settings: Settings, term: DataTerm, y: Tensor, x: Tensor, stages: Stages = silent
) -> Tensor:
    """A network's estimate x after its last correction, if the settings ask for one."""
    if not settings.refits:
        return x
    options = settings.refit
    tick = ticker(stages("Refit"), options.iterations, announce=True)
    return Tv(term.with_ramp(None), y).refit(x, options.strength, options.iterations, tick)


def enclose(physics: LinearPhysics, y: Tensor) -> tuple[LinearPhysics, Box] | None:
    """If the object reaches outside the volume: an operator that holds it, and the volume."""
    # A subclass may have another A, and bad measurements are refused where they are used.
    usable = type(physics) is ConeBeam and y.shape[2:] == physics.geometry.projection_shape
    found = enclosing(physics.geometry, y) if usable and y.isfinite().all() else None
    return (ConeBeam(found[0], physics.backend), found[1]) if found else None
