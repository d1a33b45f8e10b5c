"""The prior step D of the paper: a 2D or 3D network, and what is done before and after it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators.fourier import at_least_fp32, to_channels, to_complex

#: The flips of three axes, each with and without swapping the last two.
FLIPS = 16
#: The width of the box filter that is applied twice to find the smooth phase.
_PHASE_BLUR = 7
#: Brings a data step to about the size of the sharpened detail.
_GUIDE_GAIN = 50


def resolve_precision(precision: str, device: torch.device) -> str:
    """`auto` is bf16 where the hardware computes in it, and fp32 elsewhere."""
    if precision != "auto":
        return precision
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    return "bf16" if native else "fp32"


def draw_flips(*seed: int) -> Iterator[int]:
    """A flip for each call of the network. They follow from `seed` alone."""
    rng = np.random.default_rng([*seed, FLIPS])
    return (int(rng.integers(FLIPS)) for _ in itertools.count())


def _flipped(x: Tensor, flip: int, back: bool = False) -> Tensor:
    axes, swap = [axis + 2 for axis in range(3) if flip >> axis & 1], flip >= FLIPS // 2
    x = x.transpose(3, 4) if swap and back else x
    x = x.flip(axes) if axes else x
    return x.transpose(3, 4) if swap and not back else x


def _smooth_phase(x: Tensor) -> Tensor:
    """The phase of each slice, blurred. A constant phase on x turns it by just as much."""
    blurred = x.detach().flatten(1, 2)
    for size in ((_PHASE_BLUR, 1), (1, _PHASE_BLUR)) * 2:
        blurred = F.avg_pool2d(blurred, size, 1, (size[0] // 2, size[1] // 2))
    return torch.sgn(to_complex(blurred.view(x.shape)))


def _turned(x: Tensor, phase: Tensor | None, back: bool = False) -> Tensor:
    if phase is None:
        return x
    return to_channels(to_complex(x) * (phase.conj() if back else phase))


@dataclass(frozen=True)
class Prior:
    """Maps (B, C, z, y, x) to the same shape, for any size. By default it is the bare network."""

    network: Callable[..., Tensor]
    _: KW_ONLY
    #: A 2D network takes each slice alone.
    dims: int = 3
    #: The input's sides are padded to a multiple of this. 16 is deepinv's rule.
    padding: int = 1
    precision: str = "fp32"
    #: The factor on the network's output, and whether that is then added to the input.
    gain: float = 1.0
    skip: bool = False
    #: The gain on the input's detail.
    sharpen: float = 1.0
    non_negative: bool = False
    #: Whether the network takes each item's noise level as a second argument.
    noise_input: bool = False
    remove_phase: bool = False
    #: Whether the input has a data step as C more channels. Of the network's 2 C, C then count.
    guided: bool = False

    def __call__(self, x: Tensor, flip: int = 0, noise: Sequence[float] = (0.0,)) -> Tensor:
        """With a `flip`, the network sees x flipped and rotated, and its output is flipped back.

        `noise` is the scan's noise level: one for all of the batch, or one for each item.
        """
        x, guide = x.chunk(2, 1) if self.guided else (x, None)
        phase = _smooth_phase(x) if self.remove_phase else None
        seen = self._sharpened(_turned(x, phase, back=True))
        if guide is not None:
            seen = torch.cat([seen, _GUIDE_GAIN * _turned(guide, phase, back=True)], 1)
        seen = _flipped(seen, flip)
        out = self._through_network(seen, noise)[:, : x.shape[1]]
        out = _turned(_flipped(out, flip, back=True), phase)
        out = x + out if self.skip else out
        if self.non_negative:  # The gradient passes straight through, so that no voxel is stuck.
            out = out - out.detach().clamp(max=0)
        return out.contiguous()

    def _sharpened(self, x: Tensor) -> Tensor:
        """x with its detail amplified. Otherwise each step of training moves the first layer's
        response to the image's mean by more than the detail that it must find."""
        if self.sharpen == 1:
            return x
        reach = self.dims - 2
        padded = F.pad(x, (1, 1, 1, 1, reach, reach), mode="replicate")
        return torch.lerp(F.avg_pool3d(padded, (1 + 2 * reach, 3, 3), 1), x, self.sharpen)

    def _through_network(self, x: Tensor, noise: Sequence[float]) -> Tensor:
        (batch, _, depth), flat = x.shape[:3], self.dims == 2
        images = x.transpose(1, 2).flatten(0, 1) if flat else x
        sides = images.shape[2:]
        multiple = self._multiple(sides)
        pad = [amount for side in reversed(sides) for amount in (0, -side % multiple)]
        if any(pad):
            images = F.pad(images, pad, mode="replicate")
        inputs = [images]
        if self.noise_input:
            levels = torch.stack([x.new_full((), level) for level in noise])  # With no upload.
            inputs.append(levels.repeat_interleave(len(images) // len(noise)))
        if resolve_precision(self.precision, x.device) == "bf16" and x.dtype != torch.double:
            with torch.autocast(x.device.type, torch.bfloat16, cache_enabled=False):
                out = self.network(*inputs)
        else:
            out = self.network(*inputs)
        if not isinstance(out, Tensor) or out.shape != images.shape:
            found = tuple(out.shape) if isinstance(out, Tensor) else f"a {type(out).__name__}"
            raise UnrollkitError(
                f"The network must keep its input's shape, but turns {tuple(images.shape)} into "
                f"{found}."
            )
        for axis, side in enumerate(sides, start=2):
            out = out.narrow(axis, 0, side)
        out = at_least_fp32(out) * self.gain
        return out.unflatten(0, (batch, depth)).transpose(1, 2) if flat else out

    def _multiple(self, sides: torch.Size) -> int:
        """`padding=16` is deepinv's rule, which spares only sides of 32, 40, 48 and so on."""
        spared = all(side % 8 == 0 and side >= 32 for side in sides)
        return min(8, self.padding) if spared else self.padding
