"""Try a user's functions on a small blank scan, so that a fault shows before any work."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from unrollkit.data.catalog import Catalog
from unrollkit.data.modalities import simulator
from unrollkit.errors import UnrollkitError, describe
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings

_SIDE = 32


def check_options(cells: Sequence[Settings]) -> None:
    """Options that no factory takes would give equal results under different labels."""
    for group in ("network", "operator"):
        sections = [getattr(settings, group) for settings in cells]
        if any(s.options for s in sections) and not any(s.factory for s in sections):
            raise UnrollkitError(
                f"{group}.options are passed to {group}.factory, which is not set."
            )


def rehearse(settings: Settings, catalog: Catalog) -> None:
    tries = (
        (settings.network.factory if settings.uses("network") else None, _network),
        (settings.loss if settings.uses("loss") else None, _loss),
        (settings.method_impl.start(settings), _start),
        (settings.method, _method),
    )
    for name, attempt in tries:
        if isinstance(name, UserFunction):
            try:
                attempt(settings, catalog)
            except Exception as error:
                if isinstance(error, UnrollkitError) and name.partition(":")[0] in str(error):
                    raise
                raise UnrollkitError(f"{name}: {describe(error)}") from error


def _network(settings: Settings, catalog: Catalog) -> None:
    import torch

    from unrollkit.reconstruct.denoiser import Denoiser

    item = catalog.side("train")[0]
    box = [min(side, 2 * _SIDE) for side in settings.box_shape(item.shape)]
    with torch.random.fork_rng(devices=[]):
        denoiser = Denoiser(settings, item.channels)
        denoiser.initialise()
        # Training gives it boxes, and reconstruction gives it slabs, which may be oblong.
        denoiser(torch.rand(2, denoiser.inputs, *box)).sum().backward()
        if settings.inference.tiles == "slab":
            slab = [min(side, 2 * _SIDE) for side in item.shape[1:]]
            denoiser.eval()(torch.rand(1, denoiser.inputs, box[0], *slab))


def _loss(settings: Settings, catalog: Catalog) -> None:
    import torch

    from unrollkit.training.loss import box_losses

    item = catalog.side("train")[0]
    box = [min(side, 2 * _SIDE) for side in settings.box_shape(item.shape)]
    x, target = torch.rand((2, 2, item.channels, *box), generator=torch.Generator().manual_seed(0))
    box_losses(settings, x.requires_grad_(), target).sum().backward()


def _start(settings: Settings, catalog: Catalog) -> None:
    from unrollkit.reconstruct.starts import user_solution

    scan, shape = _small_scan(settings, catalog)
    user_solution(UserFunction.read(settings.start), scan.y, scan.physics, *shape)


def _method(settings: Settings, catalog: Catalog) -> None:
    from unrollkit.training.methods.base import Context, build

    scan, _ = _small_scan(settings, catalog)
    list(build(settings, Context(str(scan.y.device)))(scan))


def _small_scan(settings: Settings, catalog: Catalog) -> tuple[Any, tuple[int, ...]]:
    """`Measurements` of random values, and the (C, z, y, x) of their volume."""
    import torch

    from unrollkit.data.sample import Measurements
    from unrollkit.operators.box import as_shape
    from unrollkit.operators.response import device_of
    from unrollkit.training.device import default_device

    item, modality = catalog.side("test")[0], simulator(settings.modality)
    device = "cpu" if settings.device == "cpu" else default_device()
    device = device if item.physics is None else str(device_of(item.physics))
    # A user's operator, or their scanner, may come in one size only.
    if not (catalog.physics_fingerprint or settings.data.geometry):
        item = replace(item, source=None, shape=as_shape([min(n, _SIDE) for n in item.shape], ""))
        settings = settings.replace(**{"data.detector": (_SIDE, _SIDE)})
    amount = next(iter(modality.samplings(settings).values()))
    physics = modality.operator(settings, item, amount, device)
    x = torch.rand((1, item.channels, *item.shape), generator=torch.Generator().manual_seed(0))
    return Measurements(physics.A(x.to(device)), physics), x.shape[1:]
