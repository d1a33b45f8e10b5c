"""The user's method: `solve(y, physics)`."""

from typing import cast

from torch import Tensor

from unrollkit.core.data_term import DataTerm
from unrollkit.data.sample import Measurements
from unrollkit.reconstruct.starts import user_solution
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct


def build(settings: Settings, context: Context) -> Reconstruct:
    def reconstruct(scan: Measurements) -> list[Tensor]:
        name, shape = settings.method, DataTerm.of(scan.physics, scan.y).shape
        return [user_solution(cast(UserFunction, name), scan.y, scan.physics, *shape)]

    return reconstruct
