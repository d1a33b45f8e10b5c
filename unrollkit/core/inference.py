"""Algorithm 1: reconstruct a whole volume with a network that was trained on patches."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from unrollkit.core.denoiser import Denoiser, draw_flips
from unrollkit.core.iteration import unroll
from unrollkit.core.subproblem import WholeProblem
from unrollkit.core.tiling import Tiling
from unrollkit.operators.box import Box
from unrollkit.reconstruct.problem import OnProgress, Problem, ticker


def _crops(volume: Tensor, boxes: list[Box]) -> Tensor:
    return torch.cat([box.crop(volume) for box in boxes])


class TiledPrior:
    """The prior step on a whole volume, tile by tile (appendix B)."""

    def __init__(self, denoiser: Denoiser, problem: Problem) -> None:
        settings, shape = denoiser.settings, problem.step.term.volume_shape
        tile = settings.seen(settings.box_shape(shape))
        if settings.inference.tiles == "slab":
            tile = (tile[0], *shape[1:])
        self.tiling = Tiling(shape, tile, settings.inference.overlap)
        self.denoiser, self.scale, self.noise = denoiser, problem.scale, [problem.step.noise]
        # Each batch of tiles takes another flip, so that their errors partly cancel.
        self.flips = draw_flips(settings)

    def __call__(self, x: Tensor, tick: Callable[[], None] = lambda: None) -> Tensor:
        def denoise(boxes: list[Box]) -> Tensor:
            return self.denoiser.at_once(
                _crops(x, boxes) / self.scale, next(self.flips), self.noise
            )

        return self.tiling.blend(denoise, x, tick).mul_(self.scale)


def _second_pass(
    denoiser: Denoiser, problem: Problem, context: Tensor, tiling: Tiling, tick: Callable[[], None]
) -> Tensor:
    """Each box's own subproblem, with the first pass where training had the ground truth."""
    step, scale = problem.step, problem.scale
    residual = step.term.gradient(context, problem.y)
    prior = denoiser.prior(draw_flips(denoiser.settings), [step.noise])

    def solve(boxes: list[Box]) -> Tensor:
        parts = [
            step.subproblem(box, box.crop(context) / scale, box.crop(residual) / scale)
            for box in boxes
        ]
        return unroll(prior, _crops(problem.start, boxes) / scale, parts, denoiser.settings)

    return tiling.blend(solve, context, tick).mul_(scale)


@torch.no_grad()
def two_passes(
    denoiser: Denoiser, problem: Problem, most: int, progress: OnProgress | None = None
) -> Iterator[Tensor]:
    """The estimate after each pass, in the data's units. The last is the reconstruction."""
    settings, shape = denoiser.settings, problem.step.term.volume_shape
    prior = TiledPrior(denoiser, problem)
    work = len(prior.tiling.batches) * settings.unroll_depth
    boxes = Tiling(shape, settings.box_shape(shape), settings.inference.overlap)
    # With the exact operator, the subproblem of the whole volume is the first pass over again.
    repeats = boxes.tile == shape and problem.step.approximation is None
    refine = most == 2 and not repeats
    tick = ticker(progress, work + refine * len(boxes.batches))
    whole = WholeProblem(problem.step, problem.y)
    context = unroll(lambda x: prior(x, tick), problem.start, [whole], settings)
    yield context
    if refine:
        yield _second_pass(denoiser, problem, context, boxes, tick)
