"""The user's operator: `operator.factory`, or `uk.train(physics=...)`."""

import json
import random
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from deepinv.physics import LinearPhysics

from unrollkit.data.items import Item
from unrollkit.data.modalities.base import Simulator
from unrollkit.errors import UnrollkitError
from unrollkit.files import digest
from unrollkit.operators.box import Shape
from unrollkit.operators.cone_beam.check import check_gpu_projector
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.response import response_fingerprint
from unrollkit.settings.code import UserFunction, call
from unrollkit.settings.run import Settings


@lru_cache(4)
def _build(
    name: UserFunction, _version: str, shape: Shape, options: str, device: str
) -> LinearPhysics:
    """Under fixed seeds, so that every worker draws the same random mask or kernel."""
    factory, states = name.load(), (random.getstate(), np.random.get_state())
    try:
        with torch.random.fork_rng(devices=[]):
            for seed in (torch.manual_seed, random.seed, np.random.seed):
                seed(0)
            physics = call(name, factory, "make(shape, **options)", shape, **json.loads(options))
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
    if not isinstance(physics, LinearPhysics):
        kind = type(physics).__name__
        raise UnrollkitError(f"{name} must return a deepinv LinearPhysics, not {kind}.")
    return physics.to(device)


class Custom(Simulator):
    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        name, options = settings.operator.factory, json.dumps(settings.operator.options)
        if isinstance(name, UserFunction):
            return _build(name, name.digest, item.shape, options, device)
        if item.physics is None:
            raise UnrollkitError(
                "modality=custom needs an operator: set operator.factory, or call "
                "uk.train(physics=...)."
            )
        return item.physics

    def fingerprint(self, settings: Settings, items: Sequence[Item]) -> str:
        """A digest of the operator's response, and of the user's code."""
        shapes = {(item.channels, *item.shape) for item in items}
        if len(shapes) != 1:
            raise UnrollkitError(f"One operator needs volumes of one shape, got {sorted(shapes)}.")
        name, found = settings.operator.factory, set()
        for _ in range(2 if name else 1):
            _build.cache_clear()
            try:
                physics = self.operator(settings, items[0], 1, "cpu")
                found.add(response_fingerprint(physics, min(shapes)))
            except Exception as error:
                if not name or str(error).startswith(name):
                    raise
                raise UnrollkitError(f"{name}: {type(error).__name__}: {error}") from error
        if len(found) > 1:
            raise UnrollkitError(
                f"{name} gives another operator each time, so trials would not compare. "
                "Seed what it draws."
            )
        return digest([found.pop(), getattr(name, "digest", "")])

    def check_device(self, settings: Settings, device: str) -> None:
        """The factory may return a `ConeBeam`, whose projector on a GPU is not the CPU's."""
        name, options = settings.operator.factory, json.dumps(settings.operator.options)
        if device.startswith("cuda") and isinstance(name, UserFunction):
            physics = _build(name, name.digest, settings.data.shape, options, "cpu")
            if isinstance(physics, ConeBeam):
                check_gpu_projector(device, physics.backend)

    def blank(self, settings: Settings, item: Item, amount: float) -> LinearPhysics:
        """A user's operator may not run on fake tensors, so the identity stands in for it."""
        return LinearPhysics(A=lambda x, **_: x, A_adjoint=lambda y, **_: y)


IMPL = Custom()
