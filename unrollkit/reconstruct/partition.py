"""`uk.partition`: one box's own inverse problem, for any deepinv solver or network."""

from __future__ import annotations

import pickle
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from deepinv.physics import LinearPhysics
from deepinv.physics.noise import ZeroNoise
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from unrollkit.core.approximation.normal import NormalApproximation
from unrollkit.core.data_term import DataTerm
from unrollkit.errors import UnrollkitError
from unrollkit.operators.arrays import Operator, brightness, needs_gradient, scale_of
from unrollkit.operators.base import check_linear
from unrollkit.operators.box import Box
from unrollkit.operators.contents import checksum, is_ours, operator_key, shelf, snapshot
from unrollkit.operators.restrict import Restriction
from unrollkit.reconstruct.starts import STARTS, Start, pose
from unrollkit.settings.code import UserFunction

#: x₀, its scale and its noise level. The scale is a tensor where it passes a gradient on.
First = tuple[Tensor, Any, float]


def best_ramp(physics: LinearPhysics) -> float | None:
    """The data step's weighting, if nothing else is asked for."""
    return 1.0 if hasattr(physics, "ramp") and hasattr(physics, "filtered_normal") else None


def known_scan(y: Tensor, physics: LinearPhysics, holder: Tensor) -> tuple[DataTerm, dict]:
    """The plain term of one scan, and the shelf for all that has been computed from its values."""
    check_linear(physics)
    if needs_gradient(*physics.parameters(), *physics.buffers()):
        raise UnrollkitError(
            "The operator has a parameter that requires a gradient, and its norm passes none on. "
            "Call physics.requires_grad_(False), or give it detached tensors."
        )
    term = DataTerm.of(snapshot(physics), y)
    key = operator_key(physics, term.shape, y)
    kept = {} if needs_gradient(y) else shelf((key, checksum(y)), holder)
    return replace(term, norms=shelf(key, physics)), kept


def first_estimate(term: DataTerm, y: Tensor, start: Start, noise: bool, kept: dict) -> First:
    own = start.kind.load() if isinstance(start.kind, UserFunction) else None
    if needs_gradient(y) and (own or noise or start.kind == "tv"):
        raise UnrollkitError(
            f"y requires a gradient, and none passes through the start {start.kind} or a scan's "
            "noise level. Pass y.detach(), or start from least_squares, adjoint or fdk."
        )
    if (key := (start, own, noise, term.non_negative)) not in kept:
        problem = pose(term, y, start, noise)
        x = problem.start
        kept[key] = x, brightness(x) if x.requires_grad else problem.scale, problem.noise
    return kept[key]


class BoxPhysics(Restriction):
    """Ã = A Sᵀ with its fast normal operator, and what a network needs of the rest of the scan."""

    def __init__(
        self, term: DataTerm, y: Tensor, box: Box, context: Tensor, kept: dict[Any, Any]
    ) -> None:
        super().__init__(snapshot(term.physics), box, term.volume_shape)
        self.channels, self._fast = term.channels, replace(term, physics=self.physics).on(box)
        key: Hashable = object() if needs_gradient(context) else checksum(context)
        if "y" not in kept:  # A copy, as the caller may refill theirs.
            kept["y"] = y.clone()
        if kept.get("context") != key:
            kept |= {"context": key, "residuals": {"misfit": term.physics.A(context) - y}}
        self._term, self._y, self._kept, self._of_context = term, kept["y"], kept, kept["residuals"]
        self._context = box.crop(context).clone()
        #: The crops that have been asked for, by their start and by their ramp.
        self._firsts: dict[Any, First] = {}
        self._residuals: dict[float | None, Tensor] = {}
        #: The start that the caller chose, and their H on this box with its weighting.
        self._chosen: str | None = None
        self._fitted: tuple[Operator, bool | None] | None = None
        self._updated = False

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:
        self.update_parameters(**kwargs)
        return self._fast.A(x)

    def A_adjoint(self, y: Tensor, **kwargs: Any) -> Tensor:
        self.update_parameters(**kwargs)
        return self._fast.A_adjoint(y)

    def A_adjoint_A(self, x: Tensor, **kwargs: Any) -> Tensor:
        self.update_parameters(**kwargs)
        return self._fast.A_adjoint_A(x)

    def update_parameters(self, **kwargs: Any) -> None:
        super().update_parameters(**kwargs)
        self._updated |= bool(self._own(kwargs))

    @property
    def start(self) -> Tensor:
        """The box's part of the whole scan's first estimate."""
        return self._first(self._term)[0]

    @property
    def scale(self) -> float:
        """The brightness of that estimate: its 99.5th percentile."""
        return self._first(self._term)[1]

    @property
    def lipschitz(self) -> float:
        """‖AᵀA‖ of the whole volume, which bounds the box's."""
        return self._term.lipschitz

    def _first(self, term: DataTerm, start: Start | None = None, noise: bool = False) -> First:
        """The partition's own start, or else the network's."""
        if self._chosen in self._firsts:
            return self._firsts[self._chosen]
        if self._chosen or start is None:
            start = Start.named(self._chosen or STARTS[0], term.physics)
        key = start, noise, term.non_negative
        if key not in self._firsts or isinstance(start.kind, UserFunction):
            x, scale, level = first_estimate(term, self._y, start, noise, self._kept)
            self._firsts[key] = self.box.crop(x).clone(), scale, level
        return self._firsts[key]

    def _residual(self, term: DataTerm) -> Tensor:
        """S AᵀW(A c − y)."""
        whole = self._of_context
        if term.ramp not in self._residuals:
            if term.ramp not in whole:
                whole[term.ramp] = term.back_project(whole["misfit"])
            self._residuals[term.ramp] = self.box.crop(whole[term.ramp]).clone()
        return self._residuals[term.ramp]

    @cached_property
    def _measurements(self) -> Tensor:
        return self._term.on(self.box).A(self._context) - self._of_context["misfit"]

    def __getstate__(self) -> dict[str, Any]:
        """No whole volume goes along."""
        misfit = {"misfit": self._of_context["misfit"]}
        return vars(self) | {"_kept": {}, "_of_context": misfit}


@dataclass(frozen=True, eq=False)
class Partition:
    """The inverse problem of one box: `physics.A(x in the box) ≈ y`.

    Attributes:
        physics: A on the box, a deepinv `LinearPhysics`. It also has the `box`, and the whole
            volume's `start` (cut to the box), `scale` and `lipschitz` (the norm of AᵀA).
    """

    physics: BoxPhysics

    @property
    def y(self) -> Tensor:
        """y − A(context outside the box), of the whole scan's shape. It is made when first read."""
        return self.physics._measurements

    def __reduce__(self) -> tuple[Any, ...]:
        whole = self.physics.physics
        if is_ours(whole) and type(whole.noise_model) is ZeroNoise:
            return Partition, (self.physics,)
        import cloudpickle  # deepinv's own operators and noise models hold lambdas.

        return _unpickled, (cloudpickle.dumps(self.physics),)


def _unpickled(physics: bytes) -> Partition:
    return Partition(pickle.loads(physics))


# A `DataLoader` then gives a batch of partitions as a list.
default_collate_fn_map[Partition] = lambda batch, **_: list(batch)


def partition(
    y: Tensor,
    physics: LinearPhysics,
    box: Box,
    context: Tensor,
    *,
    normal: NormalApproximation | None = None,
    start: str | Tensor | None = None,
) -> Partition:
    """The inverse problem of `box`, with the rest of the volume held at `context` (equation 12).

    What belongs to the whole scan is computed once and kept while `y` lives. A further box of a
    scan with the same values costs one reading of `y` and `context`, to see that they are the same.

    Args:
        y: one scan's measurements, with a batch of 1.
        physics: any deepinv `LinearPhysics` on volumes (B, C, z, y, x).
        box: the unknown voxels.
        context: the current estimate of the whole volume. In training it is the ground truth.
        normal: an H from `uk.fit_normal`, which `uk.Unrolled` then takes in place of AᵀA.
        start: "least_squares", "fdk", "adjoint", "tv", or a whole volume. By default the
            network's own.

    Examples:
        ```python
        part = uk.partition(scan.y, scan.physics, uk.Box((0, 8, 8), (8, 32, 32)), context=x)
        patch = part.physics.A_dagger(part.y)
        ```
    """
    if not isinstance(box, Box):
        raise UnrollkitError(f"box must be a uk.Box, not {type(box).__name__}.")
    if not torch.is_tensor(y) or len(y) != 1:
        raise UnrollkitError("partition takes one scan: y must be a tensor with a batch of 1.")
    with torch.autocast(y.device.type, enabled=False):
        term, kept = known_scan(y, physics, y)
        context = _whole_volume("context", context, term)
        part = BoxPhysics(term, y, box, context, {} if needs_gradient(context) else kept)
        ramps = {None, best_ramp(physics)}
        if normal is not None:
            if getattr(normal, "shape", None) != term.shape:
                raise UnrollkitError(f"normal must be an H from uk.fit_normal for {term.shape}.")
            part._fitted = normal.restrict(box), normal.filtered
            ramps = {torch.inf if normal.filtered else None}
        if isinstance(start, str | None):
            part._chosen = start
        else:
            x, part._chosen = _whole_volume("start", start, term), "own"
            scale = brightness(x) if needs_gradient(x) else scale_of(x)
            part._firsts["own"] = box.crop(x).clone(), scale, 0.0
        # Now, and not in the step: this may be a `DataLoader`'s worker.
        part._first(term)
        for weighted in map(term.with_ramp, ramps):
            part._residual(weighted), weighted.lipschitz
    return Partition(part)


def _whole_volume(name: str, x: Tensor, term: DataTerm) -> Tensor:
    expected = (1, *term.shape)
    if not torch.is_tensor(x) or x.shape != expected:
        found = tuple(x.shape) if torch.is_tensor(x) else type(x).__name__
        raise UnrollkitError(f"{name} must be the whole volume, {expected}, not {found}.")
    return x.to(term.device)
