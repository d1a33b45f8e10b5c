"""Try a user's functions on a small blank scan, so that a fault shows before any work."""

from dataclasses import replace

import torch

from unrollkit.data.catalog import Catalog
from unrollkit.data.modalities import simulator
from unrollkit.operators.box import as_shape
from unrollkit.operators.response import device_of
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.starts import user_solution
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings
from unrollkit.training.device import default_device
from unrollkit.training.step import box_losses

_SIDE = 32


def attempt(key: str, function: UserFunction, settings: Settings, catalog: Catalog) -> None:
    """Call the `function` of the setting `key` as a trial would."""
    item = catalog.side("train")[0]
    box = [min(side, 2 * _SIDE) for side in settings.box_shape(item.shape)]
    with torch.random.fork_rng(devices=[]):
        if key == "network.factory":
            denoiser = Denoiser(settings, item.channels)
            denoiser.initialise()
            # Training gives it boxes, and reconstruction gives it slabs, which may be oblong.
            denoiser(torch.rand(2, denoiser.inputs, *box)).sum().backward()
            if settings.inference.tiles == "slab":
                slab = [min(side, 2 * _SIDE) for side in item.shape[1:]]
                denoiser.eval()(torch.rand(1, denoiser.inputs, box[0], *slab))
        elif key == "loss":
            x, target = torch.rand((2, 2, item.channels, *box))
            box_losses(settings, x.requires_grad_(), target).sum().backward()
        else:
            _solve(function, settings, catalog)


def _solve(function: UserFunction, settings: Settings, catalog: Catalog) -> None:
    """A start or a method, on the scan of a random volume."""
    item = catalog.side("test")[0]
    device = "cpu" if settings.device == "cpu" else default_device()
    device = device if item.physics is None else str(device_of(item.physics))
    # A user's operator, or their scanner, may come in one size only.
    if not catalog.physics_fingerprint:
        item = replace(item, source=None, shape=as_shape([min(n, _SIDE) for n in item.shape], ""))
        settings = settings.replace(**{"data.detector": (_SIDE, _SIDE)})
    amount = next(iter(settings.modality_impl.samplings(settings).values()))
    physics = simulator(settings.modality).operator(settings, item, amount, device)
    x = torch.rand((1, item.channels, *item.shape))
    user_solution(function, physics.A(x.to(device)), physics, *x.shape[1:])
