"""DPIR: half-quadratic splitting with a 2D denoiser, by default deepinv's RAM."""

from collections.abc import Callable

import numpy as np
import torch
from deepinv.models import RAM
from deepinv.utils import DownloadError
from torch import Tensor

from unrollkit.core.networks.drunet.pretrained import read_weights
from unrollkit.core.partition import Problem
from unrollkit.data.sample import Measurements
from unrollkit.errors import Unavailable, UnrollkitError
from unrollkit.operators.solvers import conjugate_gradient
from unrollkit.progress import OnProgress, ticker
from unrollkit.settings.run import Settings
from unrollkit.settings.schema import DpirOptions
from unrollkit.training.methods.base import Context, Reconstruct, with_weight

#: From slices (B, C, y, x) of about unit brightness, and their noise level, to clean slices.
SliceDenoiser = Callable[[Tensor, float], Tensor]

_CG_ITERATIONS = 10
_SLICES_AT_ONCE = 4


def load_ram(weights: str | None, device: str) -> SliceDenoiser:
    """RAM with trained weights: `deepinv` downloads them, anything else is a file."""
    advice = "Set dpir.weights to a local copy of ram.pth.tar"
    if weights is None:
        raise Unavailable(f"RAM has no weights. {advice}, or to deepinv to download them.")
    try:
        ram = RAM(pretrained=weights == "deepinv")
    except (DownloadError, OSError) as error:
        raise Unavailable(f"RAM's weights could not be downloaded ({error}). {advice}.") from error
    if weights != "deepinv":
        try:
            missing = ram.load_state_dict(read_weights(weights, "dpir.weights"), strict=False)[0]
        except RuntimeError as error:
            raise UnrollkitError(f"dpir.weights: {weights} holds another network.") from error
        # deepinv itself loads the published file leniently, but no layer may stay random.
        if missing := [name for name in missing if name != "fact_realign"]:
            raise UnrollkitError(f"dpir.weights: {weights} lacks RAM's {missing[0]} and others.")
    ram = ram.to(device).eval()
    return lambda slices, sigma: ram(slices, sigma=sigma)


@torch.no_grad()
def dpir(
    problem: Problem,
    weight: float,
    denoise: SliceDenoiser,
    options: DpirOptions,
    progress: OnProgress | None = None,
) -> Tensor:
    """Alternate the proximal step of the data term with denoising at a falling noise level.

    As in deepinv's DPIR, the step is weight·(σ / max(σ_end, 0.01))², on the operator of norm 1.
    """
    term, lipschitz = problem.term, problem.lipschitz
    back_projected = term.back_project(problem.y) / (lipschitz * problem.scale)
    x, tick = problem.start / problem.scale, ticker(progress, options.iterations)
    for sigma in np.geomspace(options.sigma_start, options.sigma_end, options.iterations).tolist():
        gamma = weight * (sigma / max(options.sigma_end, 0.01)) ** 2

        def system(v: Tensor, gamma: float = gamma) -> Tensor:
            return v.add(term.normal(v), alpha=gamma / lipschitz)

        x = conjugate_gradient(system, x + gamma * back_projected, x, _CG_ITERATIONS)
        slices = x[0].transpose(0, 1).split(_SLICES_AT_ONCE)
        x = torch.cat([denoise(some, sigma) for some in slices]).transpose(0, 1)[None].contiguous()
        tick()
    return x * problem.scale


def build(settings: Settings, context: Context) -> Reconstruct:
    ram = load_ram(settings.dpir.weights, context.device)

    def solve(scan: Measurements, weight: float) -> Tensor:
        return dpir(scan.problem, weight, ram, settings.dpir, scan.progress)

    power = -2 * settings.dpir.follow_noise  # The weight is the data term's.
    return with_weight(solve, context, settings.dpir.weight, 1 / 0.23, 4.0, noise_power=power)
