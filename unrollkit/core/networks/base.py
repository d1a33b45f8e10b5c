"""What every network provides. Checking settings imports this, so it must not import torch."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import nn

    from unrollkit.settings.run import Settings


class Network:
    """A prior: a module that keeps the shape of (B, C, y, x) or (B, C, z, y, x)."""

    #: Whether it is known to draw no random numbers, and to run on weights that hold no data.
    blank_weights = False

    def build(self, settings: Settings, channels: int) -> nn.Module:
        raise NotImplementedError

    def initialise(self, settings: Settings, network: nn.Module) -> None:
        """Give the network any weights that training starts from."""

    def gain(self, settings: Settings) -> float:
        """The factor on its output. An optimiser moves every weight by about the learning rate,
        which at full scale is large beside the small correction that is to be learned."""
        return 0.1 if settings.outer_skip else 1.0
