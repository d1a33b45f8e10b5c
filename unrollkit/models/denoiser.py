"""deepinv's DRUNet as the prior step D of the paper, in 2D or 3D."""

import torch
import torch.nn.functional as F
from deepinv.models import DRUNet
from deepinv.models.drunet import ResBlock
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from unrollkit.settings.run import Settings

#: With `network.init=residual` the output is scaled by this. Adam moves every weight by about the
#: learning rate, which at full scale is large beside the small correction that is to be learned.
_RESIDUAL_GAIN = 0.1


def resolve_precision(precision: str, device: torch.device) -> str:
    """`auto` is bf16 where the hardware computes in it, and fp32 elsewhere."""
    if precision != "auto":
        return precision
    if device.type == "cuda":
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        native = device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
    return "bf16" if native else "fp32"


def _init_residual(unet: DRUNet) -> None:
    """Layers that keep the signal's size, as deepinv's shrink it fivefold, and a zero output."""
    for name, weight in unet.named_parameters():
        nn.init.orthogonal_(weight, gain=0.4 if name.endswith("res.2.weight") else 1.0)
    nn.init.zeros_(unet.m_tail.weight)


class Denoiser(nn.Module):
    """Maps (B, C, z, y, x) to the same shape, for any size. A 2D network takes each slice alone."""

    def __init__(self, settings: Settings, channels: int) -> None:
        super().__init__()
        self.settings = settings
        self.flat = settings.dims == 2
        self.unet = DRUNet(
            channels,
            channels,
            nc=settings.network.channels,
            nb=settings.network.blocks,
            pretrained=None,
            dim=2 if self.flat else 3,
        )
        self.gain = 1.0
        if settings.network.init == "residual":
            self.gain = _RESIDUAL_GAIN
            _init_residual(self.unet)
        self.layout = torch.channels_last if self.flat else torch.channels_last_3d
        for weight in self.unet.parameters():
            weight.data = weight.data.contiguous(memory_format=self.layout)

    def forward(self, x: Tensor) -> Tensor:
        if self.settings.checkpointing != "none" and torch.is_grad_enabled():
            return checkpoint(self._denoise, x, use_reentrant=False, preserve_rng_state=False)
        return self._denoise(x)

    def _denoise(self, x: Tensor) -> Tensor:
        batch, _, depth = x.shape[:3]
        images = x.transpose(1, 2).flatten(0, 1) if self.flat else x
        sides = images.shape[2:]
        multiple = self._multiple(sides)
        pad = [amount for side in reversed(sides) for amount in (0, -side % multiple)]
        if any(pad):
            images = F.pad(images, pad, mode="replicate")
        noise = torch.full_like(images[:, :1], self.settings.network.sigma)
        images = torch.cat([images, noise], dim=1).contiguous(memory_format=self.layout)
        if resolve_precision(self.settings.precision, x.device) == "bf16":
            with torch.autocast(x.device.type, torch.bfloat16, cache_enabled=False):
                out = self._unet(images)
        else:
            out = self._unet(images)
        for axis, side in enumerate(sides, start=2):
            out = out.narrow(axis, 0, side)
        out = out.float() * self.gain
        if self.flat:
            out = out.unflatten(0, (batch, depth)).transpose(1, 2)
        return (x + out if self.settings.outer_skip else out).contiguous()

    def _multiple(self, sides: torch.Size) -> int:
        """`padding=16` is deepinv's rule, which spares only sides of 32, 40, 48 and so on."""
        spared = all(side % 8 == 0 and side >= 32 for side in sides)
        return 8 if spared else self.settings.padding

    def _unet(self, x: Tensor) -> Tensor:
        """`DRUNet.forward_unet`, with room for a checkpoint around each residual block."""
        net = self.unet
        x = net.m_head(x)
        skips = [x]
        for stage in (net.m_down1, net.m_down2, net.m_down3):
            x = self._stage(stage, x)
            skips.append(x)
        x = self._stage(net.m_body, x)
        for stage in (net.m_up3, net.m_up2, net.m_up1, net.m_tail):
            x = self._stage(stage, x + skips.pop())
        return x

    def _stage(self, stage: nn.Module, x: Tensor) -> Tensor:
        by_block = self.settings.checkpointing == "block" and torch.is_grad_enabled()
        for layer in stage if isinstance(stage, nn.Sequential) else [stage]:
            if not isinstance(layer, ResBlock):
                x = layer(x)
            elif by_block:
                x = checkpoint(_residual, layer, x, use_reentrant=False, preserve_rng_state=False)
            else:
                x = _residual(layer, x)
        return x


def _residual(block: ResBlock, x: Tensor) -> Tensor:
    first, activation, second = block.res
    return x + _convolve(second, activation(_convolve(first, x)))


def _convolve(layer: nn.Conv2d | nn.Conv3d, x: Tensor) -> Tensor:
    # With torch 2.14 on a CPU, oneDNN's bf16 weight gradient of a padded 3D convolution reads
    # uninitialised memory at a depth of exactly 2, which a patch of depth 8 has at its third scale.
    if x.ndim == 5 and x.shape[2] == 2 and x.dtype == torch.bfloat16 and x.device.type == "cpu":
        return F.conv3d(F.pad(x, (0, 0, 0, 0, 1, 1)), layer.weight, padding=(0, 1, 1))
    return layer(x)
