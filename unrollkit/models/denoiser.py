"""The prior step D of the paper: a 2D or 3D network, and what is done before and after it."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unrollkit.errors import UnrollkitError
from unrollkit.models.tiled import by_tiles
from unrollkit.settings.run import Settings

#: The flips of three axes, each with and without swapping the last two.
TURNS = 16


def resolve_precision(precision: str, device: torch.device) -> str:
    """`auto` is bf16 where the hardware computes in it, and fp32 elsewhere."""
    if precision != "auto":
        return precision
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    return "bf16" if native else "fp32"


def draw_turns(settings: Settings, *seed: int) -> Iterator[int]:
    """A turn for each call of the network. They follow from `seed` alone."""
    rng = np.random.default_rng([*seed, TURNS])
    return (int(rng.integers(TURNS)) if settings.flips else 0 for _ in itertools.count())


def _turned(x: Tensor, turn: int, back: bool = False) -> Tensor:
    axes, swap = [axis + 2 for axis in range(3) if turn >> axis & 1], turn >= TURNS // 2
    x = x.transpose(3, 4) if swap and back else x
    x = x.flip(axes) if axes else x
    return x.transpose(3, 4) if swap and not back else x


class Denoiser(nn.Module):
    """Maps (B, C, z, y, x) to the same shape, for any size. A 2D network takes each slice alone.

    With a `turn`, the network sees its input flipped and turned, and its output is turned back.
    """

    def __init__(self, settings: Settings, channels: int, network: nn.Module | None = None) -> None:
        super().__init__()
        self.settings, self.channels, self.flat = settings, channels, settings.dims == 2
        part = settings.network_part
        self.network = part.build(settings, channels) if network is None else network
        self._gain, self._random = part.gain(settings), not part.blank_weights
        self._sharpen = settings.network.sharpen if settings.outer_skip else 1
        self._non_negative = settings.non_negative and settings.uses("non_negative")

    def forward(self, x: Tensor, turn: int = 0) -> Tensor:
        if self.settings.checkpointing == "tiles":
            return by_tiles(partial(self.at_once, turn=turn), x, self.settings.seen(x.shape[2:]))
        if self.settings.checkpointing != "none" and torch.is_grad_enabled():
            return checkpoint(
                self.at_once, x, turn, use_reentrant=False, preserve_rng_state=self._random
            )
        return self.at_once(x, turn)

    def at_once(self, x: Tensor, turn: int) -> Tensor:
        """D on all of x, with no tiles and no checkpoint around it."""
        out = _turned(self._through_network(_turned(self._sharpened(x), turn)), turn, back=True)
        out = x + out if self.settings.outer_skip else out
        if self._non_negative:  # The gradient passes straight through, so that no voxel is stuck.
            out = out - out.detach().clamp(max=0)
        return out.contiguous()

    def _sharpened(self, x: Tensor) -> Tensor:
        """x with its detail amplified. Otherwise each step of training moves the first layer's
        response to the image's mean by more than the detail that it must find."""
        if self._sharpen == 1:
            return x
        reach = 0 if self.flat else 1
        padded = F.pad(x, (1, 1, 1, 1, reach, reach), mode="replicate")
        return torch.lerp(F.avg_pool3d(padded, (1 + 2 * reach, 3, 3), 1), x, self._sharpen)

    def _through_network(self, x: Tensor) -> Tensor:
        batch, _, depth = x.shape[:3]
        images = x.transpose(1, 2).flatten(0, 1) if self.flat else x
        sides = images.shape[2:]
        multiple = self._multiple(sides)
        pad = [amount for side in reversed(sides) for amount in (0, -side % multiple)]
        if any(pad):
            images = F.pad(images, pad, mode="replicate")
        if resolve_precision(self.settings.precision, x.device) == "bf16":
            with torch.autocast(x.device.type, torch.bfloat16, cache_enabled=False):
                out = self.network(images)
        else:
            out = self.network(images)
        if not isinstance(out, Tensor) or out.shape != images.shape:
            found = tuple(out.shape) if isinstance(out, Tensor) else f"a {type(out).__name__}"
            raise UnrollkitError(
                f"The network must keep its input's shape, but turns {tuple(images.shape)} into "
                f"{found}."
            )
        for axis, side in enumerate(sides, start=2):
            out = out.narrow(axis, 0, side)
        out = out.float() * self._gain
        return out.unflatten(0, (batch, depth)).transpose(1, 2) if self.flat else out

    def _multiple(self, sides: torch.Size) -> int:
        """`padding=16` is deepinv's rule, which spares only sides of 32, 40, 48 and so on."""
        spared = all(side % 8 == 0 and side >= 32 for side in sides)
        return 8 if spared else self.settings.padding
