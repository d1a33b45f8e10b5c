"""The user's network: `network.factory`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

from unrollkit.core.networks.base import Network
from unrollkit.errors import UnrollkitError
from unrollkit.settings.code import UserFunction, call

if TYPE_CHECKING:
    from torch import nn

    from unrollkit.settings.run import Settings


def make_network(
    name: str, factory: Callable[..., Any], settings: Settings, channels: int
) -> nn.Module:
    from torch import nn

    usage, options = "make(channels, dims, **options)", settings.network.options
    network = call(name, factory, usage, channels, settings.dims, **options)
    if not isinstance(network, nn.Module):
        raise UnrollkitError(f"{name} must return a torch Module, not {type(network).__name__}.")
    if not any(weight.requires_grad for weight in network.parameters()):
        raise UnrollkitError(f"{name} returns a network with no weights to train.")
    return network


class UserNetwork(Network):
    def build(self, settings: Settings, channels: int) -> nn.Module:
        name = cast(UserFunction, settings.network.factory)
        return make_network(name, name.load(), settings, channels)

    def initialise(self, settings: Settings, network: nn.Module) -> None:
        from unrollkit.core.networks.drunet.pretrained import read_weights

        if (file := settings.network.weights) is None:
            return
        try:
            network.load_state_dict(read_weights(file, "network.weights"))
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:300]
            raise UnrollkitError(
                f"network.weights={file} does not fit {settings.network.factory}: {cause}"
            ) from None


IMPL = UserNetwork()
