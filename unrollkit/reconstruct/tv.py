"""Total variation on one scan, at any weight."""

import math
from functools import cached_property

from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.reconstruct.held_out import Split
from unrollkit.reconstruct.problem import OnProgress, Problem, Stages, pose, ticker
from unrollkit.reconstruct.search import climb
from unrollkit.reconstruct.starts import total_variation
from unrollkit.reconstruct.subsets import OrderedSubsets
from unrollkit.settings.parts import modality_of
from unrollkit.settings.resolve import resolve

#: The iterations for a result, and for a candidate weight: by ordered subsets, and by FISTA.
_PASSES, _ITERATIONS = (15, 9), (150, 30)
#: In Cartesian MRI, FISTA stops early once an iteration changes the image by this share.
_SETTLED = 4e-4
#: The factor between candidate weights.
_STEP = 2.5
#: In CT, noise that was fitted lies along the views used, where the others miss it. So half the
#: weight must lower their error by this factor.
_CT_MARGIN = 1.03


class Tv:
    """Weights are relative: on x / scale, against ½‖A x − y‖² / L.

    CT takes ordered subsets, unless a number of FISTA's `iterations` is given.
    """

    def __init__(self, y: Tensor, physics: LinearPhysics, iterations: int | None = None) -> None:
        self.y, self.physics, self.iterations = y, physics, iterations
        name = modality_of(physics)
        own = {"modality": name, "filtered": False} if name == "custom" else {}
        plain = {"method": "tv", "network.noise_input": False, "data_step": "gradient"}
        self.settings = resolve(f"demo-{'cbct' if own else name}", own | plain)
        by_subsets = type(physics) is ConeBeam and iterations is None
        self.subsets = OrderedSubsets(physics, y.device) if by_subsets else None
        self._may_stop = type(physics) is CartesianMRI and iterations is None
        #: FISTA goes on from its last result.
        self._last: Tensor | None = None

    @cached_property
    def _problem(self) -> Problem:
        return pose(self.y, self.physics, self.settings)

    def solve(
        self, weight: float, progress: OnProgress | None = None, rough: bool = False
    ) -> Tensor:
        if self.subsets is not None:
            passes = _PASSES[rough]
            return self.subsets.total_variation(
                self.y, passes, weight, tick=ticker(progress, passes, announce=True)
            )
        problem, iterations = self._problem, self.iterations or _ITERATIONS[rough]
        start = problem.start if self._last is None else self._last
        self._last = total_variation(
            problem.step.term,
            self.y,
            problem.step.lipschitz,
            start,
            weight * problem.scale,
            iterations,
            self.settings.modality_impl.non_negative,
            ticker(progress, iterations, announce=True),
            tolerance=_SETTLED * (self._last is None and not rough and self._may_stop),
        )
        if progress:
            progress(iterations, iterations)
        return self._last

    def tune(self, parts: Split, stages: Stages) -> tuple[float, float]:
        """The weight whose result best predicts what `parts` left out, and that result's error."""
        errors: dict[float, float] = {}
        margin = _CT_MARGIN if self.subsets else 1

        def quality(weight: float) -> float:
            x = self.solve(weight, stages(f"TV at {weight:.2g}"), rough=True)
            errors[weight] = parts.error(x)
            return -errors[weight] / margin ** math.log2(weight)

        weight, _ = climb(quality, self.settings.modality_impl.tv_weight, _STEP)
        return weight, errors[weight]
