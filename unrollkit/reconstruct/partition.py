"""`uk.partition`: one box's own inverse problem, for any deepinv solver or network."""

from __future__ import annotations

import itertools
import weakref
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box
from unrollkit.operators.restrict import restrict
from unrollkit.reconstruct.problem import Problem, Terms, pose, volume_of
from unrollkit.settings.parts import built_in, modality_of
from unrollkit.settings.resolve import from_flat
from unrollkit.settings.run import Settings

#: What has been computed for each tensor of measurements, and for each operator, while they live.
_SCANS, _NORMS = WeakIdKeyDictionary(), WeakIdKeyDictionary()


def default_settings(physics: LinearPhysics) -> Settings:
    """A least-squares start, and a data step that is weighted if the operator has weights."""
    name = modality_of(physics)
    weighted = "ramp" in built_in("modalities")[name].offers
    plain = {"start": "least_squares", "least_squares.iterations": 30, "data_step": "gradient"}
    return from_flat({"modality": name, "filtered": weighted, "network.noise_input": False} | plain)


def _stamp(*tensors: Tensor) -> list[tuple[int, object]]:
    """Differs after one of the tensors is replaced or changed in place."""
    return [(id(t), object() if t.is_inference() else t._version) for t in tensors]


class WholeScan:
    """What all boxes of one scan share. Each part of it is computed once, when first needed."""

    def __init__(self, y: Tensor, physics: LinearPhysics, stamp: object, norms: dict[str, Any]):
        # An alias, as a reference to y itself would keep this entry alive.
        self.y, self.physics, self.stamp, self._norms = y.detach(), physics, stamp, norms
        self.channels, self.shape = volume_of(physics, self.y)
        self._problems: dict[str, Problem] = {}
        self._last: tuple[Any, Any, Tensor] | None = None

    @classmethod
    def of(cls, y: Tensor, physics: LinearPhysics) -> WholeScan:
        state = _stamp(*itertools.chain(physics.parameters(), physics.buffers()))
        if physics not in _NORMS or _NORMS[physics][0] != state:
            _NORMS[physics] = state, {}
        stamp = id(physics), state, _stamp(y)
        # An entry is not trusted for a y with a gradient, whose `.data` autograd's checks change.
        if y not in _SCANS or _SCANS[y].stamp != stamp or y.requires_grad:
            _SCANS[y] = cls(y, physics, stamp, _NORMS[physics][1])
        return _SCANS[y]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None, "_problems": {}}

    def problem(self, settings: Settings, follow: Tensor | None = None) -> Problem:
        """With `follow`, y with its gradient, a least-squares start passes that gradient on."""
        key = repr(settings.for_model())
        known = self._norms.setdefault(key, {})
        if key not in self._problems:
            with torch.no_grad():
                self._problems[key] = pose(self.y, self.physics, settings, known)
        if follow is None or not follow.requires_grad or settings.start != "least_squares":
            return self._problems[key]
        terms = Terms(settings, self.physics, self.channels, self.shape, str(follow.device), known)
        return replace(self._problems[key], start=terms.first_estimate(follow))

    def unexplained(self, context: Tensor) -> Tensor:
        """y − A x, kept for the last context."""
        last = self._last
        if last is None or last[0]() is not context or last[1] != _stamp(context):
            residual = self.y - self.physics.A(context.detach())
            self._last = last = weakref.ref(context), _stamp(context), residual
        return last[2]


class BoxPhysics(LinearPhysics):
    """A on one box, with the fast normal operator: `part.physics` of `uk.partition`.

    Attributes:
        box: The box.
    """

    def __init__(self, scan: WholeScan, box: Box, context: Tensor) -> None:
        super().__init__()
        self.box, self.volume_shape, self.channels = box, box.shape, scan.channels
        self._scan, self._context = scan, box.crop(context).detach().clone()
        self._restricted = restrict(scan.physics, box, scan.shape)

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self._restricted.A(x, **kwargs)

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        return self._restricted.A_adjoint(y, **kwargs)

    def A_adjoint_A(self, x: Tensor, **kwargs: Any) -> Tensor:
        return self._restricted.A_adjoint_A(x, **kwargs)

    @property
    def start(self) -> Tensor:
        """The box's part of the whole scan's least-squares estimate."""
        return self.box.crop(self._plain.start)

    @property
    def scale(self) -> float:
        """The brightness of that estimate: its 99.5th percentile."""
        return self._plain.scale

    @property
    def lipschitz(self) -> float:
        """‖AᵀA‖ of the whole volume, which bounds the box's."""
        return self._plain.step.lipschitz

    @property
    def _plain(self) -> Problem:
        settings = default_settings(self._scan.physics)
        return self._scan.problem(settings.model_copy(update={"filtered": False}))


@dataclass(frozen=True, eq=False)
class Partition:
    """The inverse problem of one box: `physics.A(x in the box) ≈ y`.

    Attributes:
        physics: A on the box, a deepinv `LinearPhysics`. It also has the whole volume's `start`
            (cut to the box), `scale` and `lipschitz` (the norm of AᵀA).
    """

    physics: BoxPhysics
    _context: Tensor
    _stamp: object

    @cached_property
    def y(self) -> Tensor:
        """y − A(context outside the box), of the whole scan's shape. It is made when first read."""
        if not self._context.is_inference() and _stamp(self._context) != self._stamp:
            raise UnrollkitError("The context was changed in place before part.y was read.")
        with torch.no_grad():
            inside = self.physics.A(self.physics._context)
            return self.physics._scan.unexplained(self._context) + inside


def partition(y: Tensor, physics: LinearPhysics, box: Box, context: Tensor) -> Partition:
    """The inverse problem of `box`, with the rest of the volume held at `context` (equation 13).

    What belongs to the whole scan is computed once for the same `y`, `physics` and `context`, so
    further boxes of a CT scan cost no more than the box and a copy of the measurements.

    Args:
        y: one scan's measurements, with a batch of 1.
        physics: any deepinv `LinearPhysics` on volumes (B, C, z, y, x).
        box: the unknown voxels.
        context: the current estimate of the whole volume. In training it is the ground truth.

    Examples:
        ```python
        part = uk.partition(scan.y, scan.physics, uk.Box((0, 8, 8), (8, 32, 32)), context=x)
        patch = part.physics.A_dagger(part.y)
        ```
    """
    if not isinstance(physics, LinearPhysics):
        raise UnrollkitError(f"physics must be a deepinv LinearPhysics, got {type(physics)}.")
    if not isinstance(box, Box):
        raise UnrollkitError(f"box must be a uk.Box, not {type(box).__name__}.")
    if not torch.is_tensor(y) or len(y) != 1:
        raise UnrollkitError("partition takes one scan: y must be a tensor with a batch of 1.")
    scan = WholeScan.of(y, physics)
    expected = (1, scan.channels, *scan.shape)
    if not torch.is_tensor(context) or context.shape != expected:
        found = tuple(context.shape) if torch.is_tensor(context) else type(context).__name__
        raise UnrollkitError(f"context must be the whole volume, {expected}, not {found}.")
    return Partition(BoxPhysics(scan, box, context), context, _stamp(context))
