"""The user's method: `solve(y, physics)`."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from unrollkit.errors import UnrollkitError
from unrollkit.settings.code import Reference, call
from unrollkit.settings.parts import Context, Method, Reconstruct

if TYPE_CHECKING:
    from torch import Tensor

    from unrollkit.models.problem import Measurements
    from unrollkit.settings.run import Settings


class UserMethod(Method):
    label = "Your method"

    def build(self, settings: Settings, context: Context) -> Reconstruct:
        import torch

        from unrollkit.models.problem import volume_of

        name = cast(Reference, settings.method)
        solve = name.load()

        def reconstruct(scan: Measurements) -> list[Tensor]:
            channels, shape = volume_of(scan.physics, scan.y)
            # Seeded, so that a method that draws random numbers gives one result.
            with torch.random.fork_rng(devices=[]), torch.enable_grad():
                torch.manual_seed(0)
                x = call(name, solve, "solve(y, physics)", scan.y, scan.physics)
            expected = (len(scan.y), channels, *shape)
            if not torch.is_tensor(x) or x.is_complex() or x.shape != expected:
                found = f"{x.dtype} of shape {tuple(x.shape)}" if torch.is_tensor(x) else type(x)
                raise UnrollkitError(
                    f"{name} must return a real tensor of shape (B, C, z, y, x) = {expected}, "
                    f"not {found}."
                )
            return [x.detach().float()]

        return reconstruct


PART = UserMethod()
