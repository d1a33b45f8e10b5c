"""A scan made ready for a method: its first estimate, its scale and its data step."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.core.approximation.fit import fit_normal
from unrollkit.core.approximation.normal import NormalApproximation
from unrollkit.core.subproblem import DataStep
from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Shape, as_shape
from unrollkit.operators.data_term import DataTerm
from unrollkit.reconstruct.starts import least_squares, noise_of, refit, scale_of, tv_start
from unrollkit.reconstruct.subsets import OrderedSubsets
from unrollkit.reconstruct.user_solver import user_solution
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings

#: Called with the work done and the work in all.
OnProgress = Callable[[int, int], None]
#: Gives the `OnProgress` of a stage, by its name.
Stages = Callable[[str], OnProgress | None]


def silent(stage: str) -> None:
    """The `Stages` that show no progress."""


def ticker(progress: OnProgress | None, total: int, announce: bool = False) -> Callable[[], None]:
    """A function to call after each of `total` pieces of work. `announce` reports 0 at once."""
    if progress and announce:
        progress(0, total)
    done = itertools.count(1)
    return lambda: progress(next(done), total) if progress else None


@dataclass(frozen=True)
class Problem:
    """All that a method may know of a scan. It holds no ground truth."""

    y: Tensor
    start: Tensor
    #: Networks see volumes divided by this, so the data's units do not matter to them.
    scale: float
    step: DataStep
    #: The last correction of a network's estimate.
    refit: Callable[[Tensor], Tensor] = lambda x: x

    @property
    def physics(self) -> LinearPhysics:
        return self.step.term.physics


@dataclass(frozen=True)
class Measurements:
    """What a method is handed of a scan. One that has no start gets no problem."""

    y: Tensor
    physics: LinearPhysics
    _problem: Problem | None = None
    label: str = ""
    progress: OnProgress | None = None

    @property
    def problem(self) -> Problem:
        assert self._problem is not None, "a method that needs the problem must have a start"
        return self._problem


@dataclass
class Terms:
    """An operator's data terms. A ramp is None for the plain one, or else the filter's cap."""

    settings: Settings
    physics: LinearPhysics
    channels: int
    volume_shape: Shape
    device: str
    #: The norms and the approximation that have been computed for this operator.
    known: dict[Any, Any] = field(default_factory=dict)

    def term(self, ramp: float | None) -> DataTerm:
        capped = ramp is not None and math.isfinite(ramp)
        physics = self.physics._with_capped_ramp(ramp) if capped else self.physics
        return DataTerm(physics, self.channels, self.volume_shape, ramp is not None)

    def norm(self, ramp: float | None) -> float:
        if ramp not in self.known:
            self.known[ramp] = self.term(ramp).lipschitz(self.device)
        return self.known[ramp]

    def approximation(self) -> NormalApproximation:
        """H for the operator that the data step uses."""
        if "H" not in self.known:
            term = self.term(self.settings.ramp)
            options: dict[str, Any] = self.settings.fit.model_dump(exclude={"form"}) | {
                "device": self.device
            }
            self.known["H"] = fit_normal(
                term.physics, term.shape, filtered=term.filtered, **options
            )
        return self.known["H"]

    def data_step(self, noise: float = 0.0) -> DataStep:
        settings = self.settings
        fitted = self.approximation() if settings.approximates else None
        paper = settings.fit.form == "paper"
        return DataStep(self.term(settings.ramp), self.norm(settings.ramp), fitted, paper, noise)

    def problem(
        self, y: Tensor, start: Tensor, scale: float, noise: float = 0.0, stages: Stages = silent
    ) -> Problem:
        settings, problem = self.settings, Problem(y, start, scale, self.data_step(noise))
        if not settings.refits:
            return problem
        options, non_negative = settings.refit, settings.modality_impl.non_negative
        term, norm = self.term(None), self.norm(None)

        def refitted(x: Tensor) -> Tensor:
            tick = ticker(stages("Refit"), options.iterations, announce=True)
            return refit(term, y, norm, x, options, non_negative, tick)

        return replace(problem, refit=refitted)

    def first_estimate(self, y: Tensor, tick: Callable[[], None] = lambda: None) -> Tensor:
        """x₀ of the whole scan. `tick` is called after each iteration of TV."""
        settings, ramp = self.settings, self.settings.start_ramp
        kind, term = settings.method_impl.start(settings), self.term(ramp)
        non_negative = settings.modality_impl.non_negative
        if isinstance(kind, UserFunction):
            return user_solution(kind, y, self.physics, self.channels, *self.volume_shape)
        if kind == "fdk":
            return self.physics.fdk(y)
        if kind == "adjoint":
            return term.back_project(y) / self.norm(ramp)
        if kind == "tv" and settings.tv_start.solver == "subsets":
            options, subsets = settings.tv_start, OrderedSubsets(self.physics, self.device)
            return subsets.total_variation(y, options.iterations, None, options.strength, tick)
        if kind == "tv":
            return tv_start(term, y, self.norm(ramp), settings.tv_start, non_negative, tick)
        iterations = settings.least_squares.iterations
        return least_squares(term, y, self.norm(ramp), iterations, non_negative)

    def noise(self, y: Tensor, start: Tensor, scale: float) -> float:
        """`DataStep.noise`, from what the start leaves unexplained."""
        ramp = self.settings.start_ramp
        return noise_of(self.term(ramp), self.physics.A(start) - y) / self.norm(ramp) / scale


def volume_of(physics: LinearPhysics, y: Tensor) -> tuple[int, Shape]:
    """The channels and the shape of the volumes that the operator measures."""
    if hasattr(physics, "channels") and hasattr(physics, "volume_shape"):
        return physics.channels, physics.volume_shape
    channels, *sides = physics.A_adjoint(y).shape[1:]
    return channels, as_shape(sides, "The operator's volume")


def pose(
    y: Tensor,
    physics: LinearPhysics,
    settings: Settings,
    known: dict[Any, Any] | None = None,
    stages: Stages = silent,
) -> Problem:
    """The problem of one scan, from its measurements alone. `known` is that of `Terms`."""
    if not torch.isfinite(y).all():
        raise UnrollkitError("The measurements hold NaN or infinite values.")
    known = {} if known is None else known
    terms = Terms(settings, physics, *volume_of(physics, y), str(y.device), known)
    # The norms and the noise count as one more iteration.
    work = 1 + settings.tv_start.iterations * (settings.method_impl.start(settings) == "tv")
    tick = ticker(stages("Start"), work, announce=True)
    start = terms.first_estimate(y, tick)
    scale, needs_noise = scale_of(start), settings.network.noise_input or settings.data_step == "cg"
    noise = terms.noise(y, start, scale) if needs_noise else 0.0
    problem = terms.problem(y, start, scale, noise, stages)
    tick()
    return problem
