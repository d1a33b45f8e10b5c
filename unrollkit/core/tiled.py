"""Tiled checkpoints: a network runs tile by tile, and again tile by tile in the backward pass."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from unrollkit.core.tiling import Tiling
from unrollkit.operators.arrays import has_values

Network = Callable[[Tensor], Tensor]


def by_tiles(network: Network, x: Tensor, tile: tuple[int, ...]) -> Tensor:
    """`network` on as few tiles as cover x, blended where they overlap.

    Only x is kept for the backward pass, which holds one tile's activations at a time. It adds
    to the weights' `.grad` as it goes: autograd would sum them in a second copy of the gradients.
    """
    tiling = Tiling(x.shape[2:], tile, overlap=0, batch_voxels=0)
    if not has_values(x):  # A forecast: every tile after the second has the same peak.
        del tiling.batches[2:]
    # The first iterate needs no gradient, and the weights do all the same.
    anchor = x.new_zeros((), requires_grad=True)
    return _ByTiles.apply(x, anchor, network, tiling)


class _ByTiles(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, _: Tensor, network: Network, tiling: Tiling) -> Tensor:
        ctx.network, ctx.tiling = network, tiling
        ctx.save_for_backward(x)
        # A network with dropout must draw the same numbers in both passes.
        ctx.seed = torch.default_generator.clone_state()
        ctx.cuda_seed = torch.cuda.get_rng_state(x.device) if x.is_cuda else None
        return tiling.blend(lambda boxes: network(boxes[0].crop(x)), x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, None, None, None]:
        (x,) = ctx.saved_tensors
        total = torch.zeros_like(x) if ctx.needs_input_grad[0] else None
        with torch.random.fork_rng([x.device] if x.is_cuda else []), torch.enable_grad():
            if has_values(x):
                torch.set_rng_state(ctx.seed.get_state())
            if x.is_cuda:
                torch.cuda.set_rng_state(ctx.cuda_seed, x.device)
            for box, share in ctx.tiling.spread(gradients[0]):
                part = box.crop(x).detach().requires_grad_(total is not None)
                ctx.network(part).backward(share)
                if total is not None:
                    box.crop(total).add_(part.grad)
        return total, None, None, None
