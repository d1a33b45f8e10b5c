"""From a run's settings to its network, its prior step and its unrolled iteration."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from unrollkit.core.checkpoints import at_once, by_tiles
from unrollkit.core.iteration import Problems, unroll, unroll_proximal
from unrollkit.core.networks.drunet.pretrained import fill, load_pretrained, read_weights
from unrollkit.core.networks.drunet.unet import UNet
from unrollkit.core.prior import Prior, draw_flips
from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import Operator
from unrollkit.settings.code import UserFunction, call
from unrollkit.settings.run import Settings
from unrollkit.settings.shipped import SHIPPED, shipped_path
from unrollkit.stored.models import read_header

#: The factor on a correction. An optimiser moves every weight by about the learning rate, which at
#: full scale is large beside the small correction that is to be learned.
_GAIN = 0.1


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """The caller may be training it."""
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


def _network(settings: Settings, channels: int) -> nn.Module:
    options, dims = settings.network, settings.dims or 3
    channels *= 1 + settings.method_impl.staged
    if not options.factory:
        return UNet(
            channels,
            options.channels,
            options.blocks,
            dims,
            sigma=options.sigma,
            residual=options.init == "residual",
            by_block=settings.checkpointing == "block",
        )
    name, usage = cast(UserFunction, options.factory), "make(channels, dims, **options)"
    network = call(name, name.load(), usage, channels, dims, **options.options)
    if not isinstance(network, nn.Module):
        raise UnrollkitError(f"{name} must return a torch Module, not {type(network).__name__}.")
    if not any(weight.requires_grad for weight in network.parameters()):
        raise UnrollkitError(f"{name} returns a network with no weights to train.")
    return network


def all_networks(settings: Settings, channels: int) -> nn.Module:
    """What a model file holds the weights of: the network, or a list of one for each stage."""
    if not settings.method_impl.staged:
        return _network(settings, channels)
    return nn.ModuleList(_network(settings, channels) for _ in range(settings.unroll_depth))


class Denoiser(nn.Module):
    """A network with its settings. Calling it is the prior step, with its checkpoints.

    A staged method's network is a list of them, but for the single stage that is in training.
    """

    def __init__(self, settings: Settings, channels: int, network: nn.Module | None = None) -> None:
        super().__init__()
        # Once glibc has freed a block this large, it keeps smaller ones. Otherwise it gives each
        # activation of a small tile back to the system, and page faults take a third of the time.
        np.empty(31 * 2**20, np.uint8)
        self.settings, self.channels, options = settings, channels, settings.network
        self.network = _network(settings, channels) if network is None else network
        #: The channels of its input.
        self.inputs = channels * (1 + settings.method_impl.staged)
        small = settings.outer_skip and (options.factory or options.init == "residual")
        #: D on all of its input, with no tiles and no checkpoint around it.
        self.at_once = Prior(
            self.network,
            dims=settings.dims or 3,
            padding=settings.padding,
            precision=settings.precision,
            gain=_GAIN if small else 1.0,
            skip=settings.outer_skip,
            sharpen=options.sharpen if settings.outer_skip else 1,
            non_negative=settings.non_negative and settings.uses("non_negative"),
            noise_input=options.noise_input and settings.uses("network.noise_input"),
            remove_phase=options.remove_phase and settings.uses("network.remove_phase"),
            guided=settings.method_impl.staged,
        )

    def under(self, settings: Settings) -> "Denoiser":
        """The very same network, run with other settings."""
        return Denoiser(settings, self.channels, self.network)

    def of_stages(self, networks: Sequence[nn.Module]) -> "Denoiser":
        settings = self.settings.model_copy(update={"unroll_depth": len(networks)})
        return Denoiser(settings, self.channels, nn.ModuleList(networks))

    def initialise(self, stage: int = 0) -> None:
        """Give the network any weights that training starts from. A later stage takes only those
        of the same stage of a staged model."""
        factory, source = self.settings.network.factory, self.settings.network.weights
        if source is not None:
            path = shipped_path(self.settings.modality) if source == SHIPPED else Path(source)
            header = read_header(path)
            stored = header.settings if header else {}
            stages = stored["unroll_depth"] if stored.get("method") == "staged" else 0
            if stage and stage >= stages:
                return
            prefix = f"{stage}." if stages else ""
            if factory:
                weights = read_weights(source, "network.weights", prefix)
                fill(self.network, weights, f"network.weights={source} does not fit {factory}")
            else:
                load_pretrained(self.network, str(path), self.channels, prefix)
        # Random weights may pass for a skip connection by chance, but not under each of five seeds.
        tried = itertools.chain([self], map(self._seeded, range(0 if source else 4)))
        checks = factory and self.settings.outer_skip and not stage
        if checks and all(denoiser._returns_an_image() for denoiser in tried):
            raise UnrollkitError(
                f"{factory} returns an image, and outer_skip=true would add that to its input as "
                "a correction. Set outer_skip=false, or return the correction alone."
            )

    def _seeded(self, seed: int) -> "Denoiser":
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return Denoiser(self.settings, self.channels)

    @torch.no_grad()
    def _returns_an_image(self) -> bool:
        """Whether it hands on noise as a skip connection does, or a smooth image as a denoiser."""
        generator, settings = torch.Generator().manual_seed(0), self.settings
        box = [min(side, 64) for side in settings.seen(settings.box_shape(settings.data.shape))]
        noise = torch.randn(2, self.channels, *box, generator=generator)
        smooth = F.interpolate(noise[..., :2, :2, :2].sigmoid(), box, mode="trilinear")
        bare = Prior(self.network, dims=self.at_once.dims, padding=settings.padding)

        def network(x: Tensor) -> Tensor:  # A stage's further channels are its guide.
            return bare(F.pad(x, [0] * 7 + [self.inputs - self.channels]))[:, : self.channels]

        with torch.random.fork_rng(devices=[]), evaluating(self.network):
            slope = (network(noise + 3) * (noise - noise.mean())).mean()
            keeps = settings.network.weights and network(smooth).dist(smooth) < smooth.norm() / 5
        return bool(0.7 < slope < 1.3 or keeps)

    def forward(self, x: Tensor, flip: int = 0, noise: Sequence[float] = (0.0,)) -> Tensor:
        settings, prior = self.settings, partial(self.at_once, flip=flip, noise=noise)
        if settings.checkpointing == "tiles":
            return by_tiles(prior, self.network, x, settings.seen(x.shape[2:]), self.channels)
        if settings.checkpointing != "none" and torch.is_grad_enabled():
            return at_once(prior, self.network, x, random=bool(settings.network.factory))
        return prior(x)

    def flips(self, *seed: int) -> Iterator[int]:
        return draw_flips(*seed) if self.settings.flips else itertools.repeat(0)

    def prior(self, flips: Iterator[int], noise: Sequence[float]) -> Operator:
        """The prior step of an unrolled iteration: each call takes the next flip."""
        return lambda x: self(x, next(flips), noise)

    def unroll(self, prior: Operator, start: Tensor, problems: Problems) -> Tensor:
        """R, with the data steps of the settings."""
        settings = self.settings
        if settings.data_step == "cg":
            return unroll_proximal(prior, start, problems, settings.unroll_depth)
        return unroll(prior, start, problems, [settings.step] * settings.unroll_depth)
