"""The user's method: `solve(y, physics)`."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from unrollkit.methods.base import Context, Method, Reconstruct
from unrollkit.settings.code import UserFunction

if TYPE_CHECKING:
    from torch import Tensor

    from unrollkit.models.problem import Measurements
    from unrollkit.settings.run import Settings


class UserMethod(Method):
    label = "Your method"

    def build(self, settings: Settings, context: Context) -> Reconstruct:
        from unrollkit.models.problem import volume_of
        from unrollkit.models.user_solver import user_solution

        def reconstruct(scan: Measurements) -> list[Tensor]:
            name, (channels, shape) = settings.method, volume_of(scan.physics, scan.y)
            return [user_solution(cast(UserFunction, name), scan.y, scan.physics, channels, *shape)]

        return reconstruct


IMPL = UserMethod()
