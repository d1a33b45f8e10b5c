"""deepinv's DRUNet, in 2D or 3D, with its noise channel built in."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from deepinv.models import DRUNet
from deepinv.models.drunet import ResBlock
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

#: Brings the noise level to about the size of the sharpened detail that the network sees.
_NOISE_GAIN = 20


class UNet(DRUNet):
    """Takes sides that are multiples of 8, and can checkpoint each residual block."""

    def __init__(
        self,
        channels: int,
        widths: Sequence[int],
        blocks: int,
        dims: int,
        *,
        sigma: float,
        residual: bool,
        by_block: bool = False,
    ) -> None:
        super().__init__(channels, channels, nc=widths, nb=blocks, dim=dims, pretrained=None)
        self.sigma, self.by_block = sigma, by_block
        self.layout = torch.channels_last if dims == 2 else torch.channels_last_3d
        if residual:
            # Layers that keep the signal's size, as deepinv's shrink it fivefold; a zero output.
            for name, weight in self.named_parameters():
                nn.init.orthogonal_(weight, gain=0.4 if name.endswith("res.2.weight") else 1.0)
            nn.init.zeros_(self.m_tail.weight)
        for weight in self.parameters():
            weight.data = weight.data.contiguous(memory_format=self.layout)

    def forward(self, x: Tensor, noise: Tensor | None = None) -> Tensor:
        """`noise` has one level for each item of the batch."""
        level = torch.full_like(x[:, :1], self.sigma)
        if noise is not None:
            level = level + _NOISE_GAIN * noise.view(-1, *[1] * (x.ndim - 1))
        x = torch.cat([x, level], dim=1)
        x = _convolve(self.m_head, x.contiguous(memory_format=self.layout))
        skips = [x]
        for stage in (self.m_down1, self.m_down2, self.m_down3):
            x = self._stage(stage, x)
            skips.append(x)
        x = self._stage(self.m_body, x)
        for stage in (self.m_up3, self.m_up2, self.m_up1, self.m_tail):
            x = self._stage(stage, _plus(x, skips.pop()))
        return x

    def _stage(self, stage: nn.Module, x: Tensor) -> Tensor:
        by_block = self.by_block and torch.is_grad_enabled()
        for layer in stage if isinstance(stage, nn.Sequential) else [stage]:
            if not isinstance(layer, ResBlock):
                x = _convolve(layer, x)
            elif by_block:
                x = checkpoint(_residual, layer, x, use_reentrant=False, preserve_rng_state=False)
            else:
                x = _residual(layer, x)
        return x


def _residual(block: ResBlock, x: Tensor) -> Tensor:
    first, activation, second = block.res
    return _plus(_convolve(second, activation(_convolve(first, x))), x)


def _plus(new: Tensor, x: Tensor) -> Tensor:
    """In place where no gradient is needed, as mapping a large tile's memory is slow."""
    return x + new if torch.is_grad_enabled() else new.add_(x)


def _convolve(layer: Any, x: Tensor) -> Tensor:
    if x.ndim != 5 or x.device.type != "cpu":
        return layer(x)
    # With torch 2.14 on a CPU, oneDNN's bf16 weight gradient of a padded 3D convolution reads
    # uninitialised memory at a depth of exactly 2, which a patch of depth 8 has at its third scale.
    if x.shape[2] == 2 and x.dtype == torch.bfloat16 and layer.padding == (1, 1, 1):
        return F.conv3d(F.pad(x, (0, 0, 0, 0, 1, 1)), layer.weight, padding=(0, 1, 1))
    plain = torch.is_grad_enabled() or torch.is_autocast_enabled("cpu") or x.dtype != torch.float32
    if plain or len(x) > 1 or not torch.backends.mkldnn.is_available():
        return layer(x)
    # For a batch of one, torch judges the size without its last axis, and often takes a path that
    # is several times as slow as oneDNN's.
    if not layer.transposed:
        return torch.mkldnn_convolution(
            x, layer.weight, None, layer.padding, layer.stride, (1, 1, 1), 1
        )
    doubled = torch.einsum("bizyx,iopqr->bzpyqxro", x, layer.weight)
    return doubled.reshape(1, *(2 * n for n in x.shape[2:]), -1).movedim(-1, 1)
