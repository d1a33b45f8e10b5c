"""The methods that train nothing. Each longer one is a module of its name, with a `build`.

`settings/parts.py` has the table of methods. Those that train run in `training/step.py` and
`reconstruct/inference.py`.
"""

from importlib import import_module

from torch import Tensor

from unrollkit.core.data_term import DataTerm
from unrollkit.data.sample import Measurements
from unrollkit.reconstruct.starts import user_solution
from unrollkit.reconstruct.tv import Tv, least_squares
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct, with_weight

#: Without noise, more iterations of least squares are always better, so tuning needs an end.
_FIRST, _MOST = 16, 256


def _least_squares(settings: Settings, context: Context) -> Reconstruct:
    """Accelerated gradient descent from zero, stopped early."""
    if settings.least_squares.iterations != "auto":
        return lambda scan: [scan.problem.start]

    def solve(scan: Measurements, iterations: float) -> Tensor:
        count = min(max(1, round(iterations)), _MOST)
        return least_squares(scan.problem.term.with_ramp(settings.start_ramp), scan.y, count)

    return with_weight(solve, context, "auto", _FIRST, 2.0)


def _tv(settings: Settings, context: Context) -> Reconstruct:
    """A given weight is the λ of ½‖A x − y‖² + λ TV(x); without units, it applies to x / scale."""
    subsets = settings.tv.solver == "subsets" and settings.uses("tv.solver")

    def solve(scan: Measurements, weight: float) -> Tensor:
        problem = scan.problem
        if settings.tv.weight != "auto":
            scale = problem.scale if settings.modality_impl.in_units else 1
            weight = weight / problem.lipschitz / scale
        tv = Tv(problem.term, problem.y, subsets, problem.start)
        return tv.solve(weight, settings.tv.iterations, progress=scan.progress)

    return with_weight(solve, context, settings.tv.weight, 5e-4, 2.0, int(settings.tv.follow_noise))


def build(settings: Settings, context: Context) -> Reconstruct:
    name = settings.method
    if isinstance(name, UserFunction):
        return lambda s: [user_solution(name, s.y, s.physics, *DataTerm.of(s.physics, s.y).shape)]
    if name in ("fdk", "rss"):
        return lambda scan: [getattr(scan.physics, name)(scan.y)]
    short = {"least_squares": _least_squares, "tv": _tv}
    return (short.get(name) or import_module(f"{__name__}.{name}").build)(settings, context)
