"""The user's method: `solve(y, physics)`."""

from typing import cast

from torch import Tensor

from unrollkit.reconstruct.problem import Measurements, volume_of
from unrollkit.reconstruct.user_solver import user_solution
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct


def build(settings: Settings, context: Context) -> Reconstruct:
    def reconstruct(scan: Measurements) -> list[Tensor]:
        name, (channels, shape) = settings.method, volume_of(scan.physics, scan.y)
        return [user_solution(cast(UserFunction, name), scan.y, scan.physics, channels, *shape)]

    return reconstruct
