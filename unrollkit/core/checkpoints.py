"""Checkpoints: the backward pass runs the network again, at once or tile by tile."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unrollkit.core.tiling import Tiling
from unrollkit.operators.arrays import Operator, has_values


class _AsItIsNow(AbstractContextManager[None]):
    """A context in which `module` has a copy of the buffers that it has now.

    So a second run computes what the first did, and leaves no trace in them. BatchNorm would
    otherwise count each batch twice, and a spectral norm would have moved on.
    """

    def __init__(self, module: nn.Module) -> None:
        self._now = {layer: _copied(layer._buffers) for layer in module.modules() if layer._buffers}

    def __enter__(self) -> None:
        self._later = {layer: layer._buffers for layer in self._now}
        for layer, buffers in self._now.items():
            layer._buffers = _copied(buffers)

    def __exit__(self, *_: object) -> None:
        for layer, buffers in self._later.items():
            layer._buffers = buffers


def _copied(buffers: dict[str, Tensor | None]) -> dict[str, Tensor | None]:
    return {name: None if buffer is None else buffer.clone() for name, buffer in buffers.items()}


def at_once(network: Operator, module: nn.Module, x: Tensor, random: bool = True) -> Tensor:
    """`network`, which runs `module`, with only x kept. `random` says that it may draw numbers."""
    return checkpoint(
        network,
        x,
        use_reentrant=False,
        preserve_rng_state=random,
        context_fn=lambda: (nullcontext(), _AsItIsNow(module)),
    )


def by_tiles(
    network: Operator,
    module: nn.Module,
    x: Tensor,
    tile: tuple[int, ...],
    channels: int | None = None,
) -> Tensor:
    """`network` on as few tiles as cover x, blended where they overlap. It returns `channels`.

    Only x is kept for the backward pass, which holds one tile's activations at a time. It adds
    to the weights' `.grad` as it goes: autograd would sum them in a second copy of the gradients.
    """
    tiling = Tiling(x.shape[2:], tile, overlap=0, batch_voxels=0)
    if not has_values(x):  # A forecast: every tile after the second has the same peak.
        del tiling.batches[2:]
    # The first iterate needs no gradient, and the weights do all the same.
    anchor = x.new_zeros((), requires_grad=True).expand_as(x[:, :channels])
    return _ByTiles.apply(x, anchor, network, tiling, _AsItIsNow(module))


class _ByTiles(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, like: Tensor, network: Operator, tiling: Tiling, replay: Any
    ) -> Tensor:
        ctx.network, ctx.tiling, ctx.replay = network, tiling, replay
        ctx.save_for_backward(x)
        # A network with dropout must draw the same numbers in both passes.
        ctx.seed = torch.default_generator.clone_state()
        ctx.cuda_seed = torch.cuda.get_rng_state(x.device) if x.is_cuda else None
        return tiling.blend(lambda boxes: network(boxes[0].crop(x)), like)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, None, None, None, None]:
        (x,) = ctx.saved_tensors
        total = torch.zeros_like(x) if ctx.needs_input_grad[0] else None
        with (
            torch.random.fork_rng([x.device] if x.is_cuda else []),
            torch.enable_grad(),
            ctx.replay,
        ):
            if has_values(x):
                torch.set_rng_state(ctx.seed.get_state())
            if x.is_cuda:
                torch.cuda.set_rng_state(ctx.cuda_seed, x.device)
            for box, share in ctx.tiling.spread(gradients[0]):
                part = box.crop(x).detach().requires_grad_(total is not None)
                ctx.network(part).backward(share)
                if total is not None:
                    box.crop(total).add_(part.grad)
        return total, None, None, None, None
