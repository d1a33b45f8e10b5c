"""`uk.Unrolled`: the unrolled network as a plain module, for a training loop of one's own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from deepinv.models import Reconstructor
from deepinv.physics import LinearPhysics
from torch import Tensor, nn

from unrollkit.core.denoiser import Denoiser, draw_flips
from unrollkit.core.iteration import unroll
from unrollkit.core.subproblem import Subproblem
from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box
from unrollkit.reconstruct.partition import BoxPhysics, WholeScan, default_settings
from unrollkit.reconstruct.starts import brightness
from unrollkit.settings.run import Settings


class Unrolled(Reconstructor):
    """x ← network(x − 1.9 Aᵀ(A x − y) / L), repeated: an `nn.Module` and a deepinv `Reconstructor`.

    It starts from the whole scan's least-squares estimate. The network sees volumes divided by
    that estimate's brightness, and the result is in the data's units. In CT and non-Cartesian MRI
    the data step is weighted by the ramp filter or the density weights.

    Args:
        network: the prior step, which maps (B, C, z, y, x) to the same shape. One that adds its
            output to its input learns much faster.
        iterations: the number of data steps and network steps, K.

    Examples:
        ```python
        net = uk.Unrolled(network, iterations=3)
        part = uk.partition(y, physics, box, context=truth)
        loss = (net(part.y, part.physics) - box.crop(truth)).square().mean()
        ```
    """

    def __init__(self, network: nn.Module, iterations: int = 3) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise UnrollkitError(f"network must be an nn.Module, not {type(network).__name__}.")
        if type(iterations) is not int or iterations < 1:
            raise UnrollkitError(f"iterations must be a whole number from 1, got {iterations!r}.")
        self.network, self.iterations = network, iterations
        #: The start and the data step for an operator. A trained model brings its own.
        self._settings_for: Callable[[LinearPhysics], Settings] = default_settings

    def forward(self, y: Tensor, physics: LinearPhysics, **kwargs: Any) -> Tensor:
        """Reconstruct a box from `part.y` and `part.physics`, or whole scans. It uses no tiles."""
        settings, start, scale, problems = self._pose(y, physics)
        if isinstance(self.network, Denoiser):
            prior = self.network.prior(draw_flips(settings), [each.noise for each in problems])
        else:
            prior = self.network
        dtype = next((w.dtype for w in self.parameters() if w.is_floating_point()), start.dtype)

        def checked(x: Tensor) -> Tensor:
            out = prior(x.to(dtype))
            if not torch.is_tensor(out) or out.shape != x.shape:
                found = tuple(out.shape) if torch.is_tensor(out) else f"a {type(out).__name__}"
                raise UnrollkitError(
                    f"The network must keep its input's shape, but turns {tuple(x.shape)} into "
                    f"{found}."
                )
            return out.to(x.dtype)

        return unroll(checked, start, problems, settings) * scale

    @torch.compiler.disable
    def _pose(
        self, y: Tensor, physics: LinearPhysics
    ) -> tuple[Settings, Tensor, Tensor, list[Subproblem]]:
        """The starts and the problems, in units of the scales. The operators are not compiled."""
        if not isinstance(physics, LinearPhysics):
            raise UnrollkitError(f"physics must be a deepinv LinearPhysics, got {type(physics)}.")
        on_box = isinstance(physics, BoxPhysics)
        settings = self._settings_for(physics._scan.physics if on_box else physics)
        starts, scales, problems = [], [], []
        for one in y.split(1):
            scan = physics._scan if on_box else WholeScan.of(y if len(y) == 1 else one, physics)
            whole = scan.problem(settings, follow=None if on_box else one)
            box = physics.box if on_box else Box((0, 0, 0), whole.step.term.volume_shape)
            start = box.crop(whole.start)
            context = physics._context if on_box else start
            scale = brightness(start) if start.requires_grad else start.new_tensor(whole.scale)
            residual = physics.A_adjoint(whole.step.term.weighted(physics.A(context) - one))
            problem = whole.step.subproblem(box, context / scale, residual / scale)
            problems.append(replace(problem, normal=torch.compiler.disable(problem.normal)))
            starts.append(start / scale)
            scales.append(scale)
        settings = settings.model_copy(update={"unroll_depth": self.iterations})
        return settings, torch.cat(starts), torch.stack(scales).view(-1, 1, 1, 1, 1), problems
