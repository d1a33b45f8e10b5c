"""A trained network on a whole scan, in the tiles and passes that its settings ask for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unrollkit.core.inference import Tick, first_pass, second_pass, tiled
from unrollkit.core.partition import Problem, Subproblem
from unrollkit.core.stages import corrected, guide
from unrollkit.core.tiling import Tiling
from unrollkit.operators.arrays import Operator
from unrollkit.operators.box import Shape
from unrollkit.operators.cone_beam.subsets import OrderedSubsets
from unrollkit.progress import OnProgress, ticker
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.settings.run import Settings


def tiling_of(settings: Settings, shape: Shape, tile: Shape | None = None) -> Tiling:
    """The tiles of the prior step on a whole volume."""
    seen = settings.seen(settings.box_shape(shape))
    own = (seen[0], *shape[1:]) if settings.inference.tiles == "slab" else seen
    return Tiling(shape, tile or own, settings.inference.overlap)


def tile_prior(denoiser: Denoiser, noise: float) -> Operator:
    """D on a batch of tiles. Each call takes another flip, so that their errors partly cancel."""
    flips = denoiser.flips()
    return lambda x: denoiser.at_once(x, next(flips), [noise])


def guide_of(settings: Settings, problem: Problem | Subproblem, z: Tensor) -> Tensor:
    """A box's problem holds no views, so it has no subsets of them."""
    steps = []
    if settings.guide == "subsets" and isinstance(problem, Problem):
        kept: dict[Any, Any] = problem.term.norms
        if (key := ("subsets", z.device)) not in kept:
            kept[key] = OrderedSubsets(problem.term.physics, z.device)
        steps = kept[key].steps(problem.y)
    return guide(problem, z, settings.modality_impl.non_negative, steps)


def through_stage(
    denoiser: Denoiser,
    network: nn.Module,
    stage: int,
    problem: Problem,
    pair: tuple[Tensor, Tensor],
    tick: Tick,
    tile: Shape | None = None,
) -> Tensor:
    """The estimate after one stage, from the `pair` of the last estimate and its guide."""
    prior, flips = replace(denoiser.at_once, network=network), denoiser.flips(stage)
    tiles = tiling_of(denoiser.settings, problem.term.volume_shape, tile)
    return corrected(
        lambda x: prior(x, next(flips), [problem.noise]), *pair, tiles, problem.scale, tick
    )


@torch.no_grad()
def passes(
    denoiser: Denoiser,
    problem: Problem,
    most: int,
    progress: OnProgress | None = None,
    tile: Shape | None = None,
) -> Iterator[Tensor]:
    """The estimate after each of up to `most` passes, in the data's units and before any refit.

    A staged model runs all of its stages. If `most` is over 1, it gives the estimate after each.
    """
    settings, shape = denoiser.settings, problem.term.volume_shape
    prior, tiles = tile_prior(denoiser, problem.noise), tiling_of(settings, shape, tile)
    if settings.method_impl.staged:
        stages = list(denoiser.network.children())
        z, tick = problem.start, ticker(progress, len(tiles.batches) * len(stages))
        for stage, network in enumerate(stages):
            pair = z, guide_of(settings, problem, z)
            z = through_stage(denoiser, network, stage, problem, pair, tick, tile)
            del pair
            if most > 1 or stage == len(stages) - 1:
                yield z
        return
    if settings.method == "postprocess":
        yield tiled(prior, tiles, problem.scale, ticker(progress, len(tiles.batches)))(
            problem.start
        )
        return
    boxes = Tiling(shape, settings.box_shape(shape), settings.inference.overlap)
    # With the exact operator, the subproblem of the whole volume is the first pass over again.
    refine = most == 2 and (boxes.tile != shape or problem.term.approximation is not None)
    work = len(tiles.batches) * settings.unroll_depth + refine * len(boxes.batches)
    tick = ticker(progress, work)
    exact = settings.inference.exact and settings.uses("inference.exact")
    whole = replace(problem, term=replace(problem.term, approximation=None)) if exact else problem
    context = first_pass(denoiser.unroll, prior, whole, tiles, tick)
    yield context
    if refine:
        prior = denoiser.prior(denoiser.flips(), [problem.noise])
        yield second_pass(denoiser.unroll, prior, problem, context, boxes, tick)
