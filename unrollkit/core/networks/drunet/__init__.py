"""The built-in network: deepinv's DRUNet."""

from __future__ import annotations

from typing import TYPE_CHECKING

from unrollkit.core.networks.base import Network
from unrollkit.settings.shipped import SHIPPED, shipped_path

if TYPE_CHECKING:
    from torch import nn

    from unrollkit.settings.run import Settings


class Drunet(Network):
    blank_weights = True

    def build(self, settings: Settings, channels: int) -> nn.Module:
        from unrollkit.core.networks.drunet.unet import UNet

        return UNet(settings, channels)

    def initialise(self, settings: Settings, network: nn.Module) -> None:
        from unrollkit.core.networks.drunet.pretrained import load_pretrained

        if (source := settings.network.weights) is not None:
            path = shipped_path(settings.modality) if source == SHIPPED else source
            load_pretrained(network, str(path))

    def gain(self, settings: Settings) -> float:
        return super().gain(settings) if settings.network.init == "residual" else 1.0


IMPL = Drunet()
