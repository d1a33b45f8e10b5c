"""A `uk.Unrolled` from a user's own loop as a model: in tiles, and in a file."""

import copy
import inspect
import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor, nn

from unrollkit.core.inference import tiled
from unrollkit.core.tiling import Tiling
from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Shape
from unrollkit.progress import Stages, ticker
from unrollkit.reconstruct.denoiser import evaluating
from unrollkit.reconstruct.model import Model, Trained, save_denoiser, write_weights
from unrollkit.reconstruct.module import Unrolled
from unrollkit.reconstruct.starts import pose
from unrollkit.settings.code import call
from unrollkit.stored.models import OWN_MODEL
from unrollkit.stored.versions import VERSIONS, check_version

_OVERLAP = 0.25
_OPTIONS = ("iterations", "step_size", "filtered", "dims", "sigma")


class OwnModel(Model):
    def __init__(self, net: Unrolled) -> None:
        self.module, self._known, self._stored = net, (None, {}), _described(net)

    def _encloses(self, physics: LinearPhysics) -> bool:
        return True

    @torch.no_grad()
    def _estimate(
        self,
        y: Tensor,
        physics: LinearPhysics,
        stages: Stages,
        tile: Shape | None = None,
    ) -> Tensor:
        """The first pass of Algorithm 1. Without a tile, the network sees the whole volume."""
        net = self.module
        net = net if net._device() in (None, y.device) else copy.deepcopy(net).to(y.device)
        term, start, _ = net._recipe(self._plain(y, physics), None)
        problem = pose(term, y, start, progress=stages("Start"))
        tiling = Tiling(term.volume_shape, tile or term.volume_shape, _OVERLAP)
        tick = ticker(stages("Network"), len(tiling.batches) * net.iterations)
        in_tiles = partial(tiled, tiling=tiling, scale=problem.scale, tick=tick)
        with evaluating(net):
            return net._unroll(problem.start, [problem], in_tiles)


def as_model(method: Any) -> Any:
    """The model of a `uk.Unrolled`, which may be compiled. Anything else stays as it is."""
    net = getattr(method, "_orig_mod", method)
    if isinstance(net, Trained):
        return net._model
    return OwnModel(net) if isinstance(net, Unrolled) else method


def _described(net: Unrolled) -> dict[str, Any]:
    kernels = [weight for weight in net.network.parameters() if weight.ndim > 3]
    return (
        {name: getattr(net, name) for name in _OPTIONS}
        | {"learn_steps": net.step_logits is not None}
        | {"untied": isinstance(net.network, nn.ModuleList)}
        | {"channels": len(kernels[-1]) if kernels else 1, "start": None, "fitted": None}
        | net._trained_on
        | ({"start": str(net.start)} if net.start else {})
    )


def save(net: Unrolled | Model, path: str | os.PathLike[str]) -> None:
    """Write a `uk.Unrolled` or a model to a safetensors file that `uk.load` opens.

    The file holds the weights, the start and the data steps. It holds no code, so `uk.load` needs
    the function that builds a network of your own.

    Examples:
        ```python
        uk.save(net, "mine.safetensors")
        model = uk.load("mine.safetensors", network=make)
        ```
    """
    model, file = as_model(net), Path(path)
    if not isinstance(model, Model):
        raise UnrollkitError(f"save takes a uk.Unrolled or a Model, not {type(net).__name__}.")
    if file.suffix != ".safetensors":
        raise UnrollkitError(f"A model's file must end in .safetensors, and {file} does not.")
    if isinstance(model, OwnModel):
        described = _described(model.module) | {"version": VERSIONS["own model"]}
        write_weights(model.module, file, {OWN_MODEL: json.dumps(described)})
    else:
        denoiser, operator = model._denoiser, model._operator or "custom"
        save_denoiser(denoiser, file, operator, denoiser.settings.inference.passes, model._seen)


def load_own(file: Path, text: str, weights: dict[str, Tensor], make: Any, start: Any) -> Model:
    """`text` is the description in the file, and `make` the caller's network or its factory."""
    try:
        stored = json.loads(text)
        check_version(file, "own model", stored["version"])
        options = {name: stored[name] for name in (*_OPTIONS, "learn_steps")}
        trained_on = {name: stored[name] for name in ("start", "fitted", "channels")}
        copies = stored["iterations"] if stored["untied"] else 0
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise UnrollkitError(f"{file} is damaged: its description fails at {error}.") from None
    if make is None or (stored["start"] == "own") != (start is not None):
        needed = "network=make" + ", start=function" * (stored["start"] == "own")
        raise UnrollkitError(
            f"{file} holds the weights of your own network, and no code. Open it with "
            f"uk.load(path, {needed})."
        )

    def build() -> Any:
        if isinstance(make, nn.Module):
            return copy.deepcopy(make)
        signature = inspect.signature(make)
        if {"channels", "dims"} - set(signature.parameters):
            needed = [p for p in signature.parameters.values() if p.default is p.empty]
            if all(p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in needed):
                return make()
        return call("network", make, "make(channels, dims)", stored["channels"], stored["dims"])

    network = build()
    if copies and not isinstance(network, nn.ModuleList):
        network = nn.ModuleList([network, *(build() for _ in range(copies - 1))])
    net = Unrolled(network, **options, start=start or stored["start"])
    try:
        net.load_state_dict(weights)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise UnrollkitError(f"The weights in {file} do not fit `network`: {cause}") from None
    net._trained_on = trained_on
    return OwnModel(net.eval())
