"""An implicit neural representation, fitted to the measurements of one scan."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from unrollkit.core.partition import Problem
from unrollkit.data.sample import Measurements
from unrollkit.operators.box import Shape
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.progress import ticker
from unrollkit.settings.run import Settings
from unrollkit.settings.schema import InrOptions
from unrollkit.training.methods.base import Context, Reconstruct
from unrollkit.training.methods.encodings import DenseGrid, HashGrid


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        *(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU()),
        nn.Linear(hidden, outputs),
    )


def _minimise(
    loss: Callable[[], Tensor], field: nn.Module, options: InrOptions, tick: Callable[[], None]
) -> None:
    optimiser = torch.optim.Adam(field.parameters(), options.lr, eps=1e-15, fused=True)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps, options.final_lr)
    for _ in range(options.steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        decay.step()
        tick()


def integrate(
    field: Callable[[Tensor], Tensor], geometry: ConeBeamGeometry, pixels: Tensor, jitter: Tensor
) -> Tensor:
    """Line integrals of `field` on [-1, 1]³ to the pixels (row, view, column).

    Each ray's chord through the volume is cut into as many pieces as `jitter` has columns, and
    `jitter` places one sample within each.
    """
    row, view, column = pixels.unbind(1)
    source, centre, u, v = jitter.new_tensor(geometry.vectors)[view].split(3, dim=1)
    rows, columns = geometry.detector_shape
    end = centre + (column - (columns - 1) / 2)[:, None] * u + (row - (rows - 1) / 2)[:, None] * v
    half = jitter.new_tensor(np.multiply(geometry.volume_shape, geometry.voxel_size)[::-1] / 2)
    origin, direction = source / half, (end - source) / half
    direction = torch.where(direction == 0, 1e-12, direction)
    low, high = (-1 - origin) / direction, (1 - origin) / direction
    enter = torch.minimum(low, high).amax(1, keepdim=True)
    span = (torch.maximum(low, high).amin(1, keepdim=True) - enter).clamp(min=0)
    pieces = jitter.shape[1]
    along = enter + span * (torch.arange(pieces, device=jitter.device) + jitter) / pieces
    points = (origin[:, None] + along[..., None] * direction[:, None]).clamp(-1, 1)
    values = field(points.flatten(0, 1)).view_as(jitter)
    return values.mean(1) * span[:, 0] * (end - source).norm(dim=1)


@torch.no_grad()
def voxel_means(field: Callable[[Tensor], Tensor], shape: Shape, device: torch.device) -> Tensor:
    """The mean of `field` over each voxel, by Gauss's rule on 2×2×2 points.

    Rays constrain only means: a field that varies within a voxel can be far off at its centre.
    """
    within = torch.tensor([-1, 1], device=device) / 3**0.5
    zs, ys, xs = ((2 * torch.arange(n, device=device)[:, None] + 1 + within) / n - 1 for n in shape)
    planes = (torch.cartesian_prod(z, ys.flatten(), xs.flatten()).flip(1) for z in zs)
    return torch.stack([field(p).view(2, len(ys), 2, len(xs), 2).mean((0, 2, 4)) for p in planes])


def _fit_rays(problem: Problem, options: InrOptions, tick: Callable[[], None]) -> Tensor:
    """CT: a hash grid, fitted to random rays."""
    geometry, y = problem.term.physics.geometry, problem.y[0, 0] / problem.scale
    sizes = (options.levels, options.base_resolution, options.resolution)
    field = nn.Sequential(
        HashGrid(*sizes, options.features, options.table_size),
        _mlp(options.levels * options.features, options.hidden, 1),
        nn.Softplus(),
    ).to(y.device)
    samples = min(max(geometry.volume_shape), 2 * options.resolution)

    def loss() -> Tensor:
        pixels = torch.stack([torch.randint(n, (options.rays,)) for n in y.shape], 1).to(y.device)
        jitter = torch.rand(options.rays, samples).to(y.device)
        return (integrate(field, geometry, pixels, jitter) - y[pixels.unbind(1)]).square().mean()

    _minimise(loss, field, options, tick)
    return voxel_means(field, geometry.volume_shape, y.device)[None, None]


def _fit_volume(problem: Problem, options: InrOptions, tick: Callable[[], None]) -> Tensor:
    """Any other operator: a dense grid, fitted to all measurements at once."""
    term, device = problem.term, problem.y.device
    grid = DenseGrid(options.resolution, options.features).to(device)
    mlp = _mlp(options.features, options.hidden, term.channels).to(device)
    back_projected = term.back_project(problem.y) / problem.scale

    def render() -> Tensor:
        return mlp(grid.on_voxels(term.volume_shape)).T.reshape(1, *term.shape)

    def loss() -> Tensor:
        # It has the gradient of ½‖A x − y‖², and keeps no coil images for the backward pass.
        x = render()
        return (x * (term.normal(x.detach()) - back_projected)).mean() / problem.lipschitz

    _minimise(loss, nn.ModuleList([grid, mlp]), options, tick)
    return render().detach()


def build(settings: Settings, context: Context) -> Reconstruct:
    fit = _fit_rays if "rays" in settings.modality_impl.offers else _fit_volume

    def reconstruct(scan: Measurements) -> list[Tensor]:
        problem, tick = scan.problem, ticker(scan.progress, settings.inr.steps)
        with torch.enable_grad(), torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            return [fit(problem, settings.inr, tick) * problem.scale]

    return reconstruct
