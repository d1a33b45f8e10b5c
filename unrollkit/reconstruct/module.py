"""`uk.Unrolled`: the unrolled network as a plain module, for a training loop of one's own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from deepinv.models import Denoiser, DRUNet, Reconstructor
from deepinv.physics import LinearPhysics
from torch import Tensor, nn

from unrollkit.core.data_term import DataTerm
from unrollkit.core.iteration import Problems, unroll
from unrollkit.core.partition import Problem, Subproblem, partition
from unrollkit.core.prior import Prior
from unrollkit.errors import UnrollkitError, unknown
from unrollkit.operators.arrays import Operator
from unrollkit.operators.contents import moved
from unrollkit.reconstruct.partition import (
    BoxPhysics,
    Partition,
    best_ramp,
    first_estimate,
    known_scan,
)
from unrollkit.reconstruct.starts import STARTS, Start
from unrollkit.settings.code import UserFunction

#: x₀ and the problem in units of the scale, and the scale.
_Posed = tuple[Tensor, Problem | Subproblem, Any]


class Unrolled(Reconstructor):
    """x ← network(x − η Aᵀ(A x − y)), repeated: an `nn.Module` and a deepinv `Reconstructor`.

    The network sees volumes divided by the first estimate's brightness, and the result is in the
    data's units, on the network's device.

    Args:
        network: the prior step, which keeps the shape of (B, C, z, y, x). One that adds its output
            to its input learns much faster. A `ModuleList` has one for each iteration, and a
            deepinv `Denoiser` is called with `sigma`.
        iterations: the number of data steps and network steps, K. By default 3, or the length of
            the `ModuleList`.
        step_size: η, in units of 1/L. It must be under 2. The paper's is 0.99.
        filtered: weight the data step by CT's ramp filter, or by the density weights of
            non-Cartesian MRI. By default wherever that is possible, or as a partition's H is.
        learn_steps: learn each iteration's step, from `step_size` on and between 0 and 2.
        dims: 2 gives the network each slice alone. By default 3, or a deepinv network's own.
        start: the first estimate of whole scans, and of partitions that name none:
            "least_squares", "fdk", "adjoint", "tv", or a function `start(y, physics)`. By default
            least squares, and for whole scans the start of the partitions that it was trained on.
        sigma: the noise level that a deepinv `Denoiser` is told.

    Examples:
        ```python
        net = uk.Unrolled(network, iterations=3)
        part = uk.partition(y, physics, box, context=truth)
        loss = (net([part]) - box.crop(truth)).square().mean()
        ```
    """

    def __init__(
        self,
        network: nn.Module,
        iterations: int | None = None,
        step_size: float = 1.9,
        filtered: bool | None = None,
        learn_steps: bool = False,
        dims: int | None = None,
        *,
        start: str | Callable[..., Tensor] | None = None,
        sigma: float = 0.03,
    ) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise UnrollkitError(f"network must be an nn.Module, not {type(network).__name__}.")
        untied = len(network) if isinstance(network, nn.ModuleList) else None
        iterations = (3 if untied is None else untied) if iterations is None else iterations
        if type(iterations) is not int or iterations < 1:
            raise UnrollkitError(f"iterations must be a whole number from 1, got {iterations!r}.")
        if untied not in (None, iterations):
            raise UnrollkitError(f"{iterations} iterations need as many networks, not {untied}.")
        if not 0 < step_size < 2:
            raise UnrollkitError(f"step_size must lie between 0 and 2, got {step_size}.")
        if dims not in (None, 2, 3):
            raise UnrollkitError(f"dims must be 2 or 3, got {dims!r}.")
        if not (start is None or callable(start) or start in STARTS):
            raise unknown("start", str(start), STARTS)
        self.network, self.iterations, self.step_size = network, iterations, float(step_size)
        self.filtered, self.sigma = filtered, float(sigma)
        self.start: Any = UserFunction.to(start, "own") if callable(start) else start
        first = self._networks()[0]
        flat = isinstance(first, Denoiser) and any(type(m) is nn.Conv2d for m in first.modules())
        self.dims = dims or (2 if flat else 3)
        logits = torch.full((iterations,), math.log(step_size / (2 - step_size)))
        self.step_logits = nn.Parameter(logits.to(self._device())) if learn_steps else None
        #: The start, the weighting and the channels of the partitions that it was last trained on.
        self._trained_on: dict[str, Any] = {}

    @property
    def step_sizes(self) -> Tensor:
        """Each iteration's η, in units of 1/L."""
        if self.step_logits is None:
            return torch.full((self.iterations,), self.step_size, dtype=torch.double)
        return 2 * self.step_logits.sigmoid()

    def forward(self, y: Any, physics: LinearPhysics | None = None) -> Tensor:  # type: ignore[override]
        """Reconstruct, with no tiles.

        `net(parts)` takes a list of partitions of any scans, whose boxes have one shape.
        `net(part.y, part.physics)` takes one, and `net(y, physics)` a batch of whole scans.
        """
        starts, problems, scales = zip(*self._pose(y, physics), strict=True)
        out = self._unroll(torch.cat(starts), problems)
        return torch.cat([x * scale for x, scale in zip(out.split(1), scales, strict=True)])

    def _unroll(
        self, start: Tensor, problems: Problems, around: Callable[..., Operator] = lambda D: D
    ) -> Tensor:
        priors = iter([around(self._prior(network)) for network in self._networks()])
        steps = [self.step_size] * self.iterations if self.step_logits is None else self.step_sizes
        return unroll(lambda x: next(priors)(x), start, problems, steps)

    def _networks(self) -> Sequence[Any]:
        untied = isinstance(self.network, nn.ModuleList)
        return list(self.network) if untied else [self.network] * self.iterations  # type: ignore[call-overload]

    def _prior(self, network: nn.Module) -> Operator:
        run = partial(network, sigma=self.sigma) if isinstance(network, Denoiser) else network
        # DRUNet pads in this way itself, but only in training.
        return self._typed(Prior(run, dims=self.dims, padding=16 if type(network) is DRUNet else 1))

    def _typed(self, prior: Operator) -> Operator:
        dtype = next((w.dtype for w in self.network.parameters() if w.is_floating_point()), None)
        return lambda x: prior(x.to(dtype or x.dtype)).to(x.dtype)

    def _device(self) -> torch.device | None:
        return next((weight.device for weight in self.parameters()), None)

    def _recipe(self, plain: DataTerm, part: BoxPhysics | None) -> tuple[DataTerm, Start, bool]:
        """The term of the data steps, the start, and whether the noise level is needed."""
        trained = {} if part else self._trained_on
        ramp = None if self.filtered is False else best_ramp(plain.physics)
        if self.filtered and ramp is None:
            raise UnrollkitError("filtered=True needs a ConeBeam or NonCartesianMRI operator.")
        fitted = part._fitted[1] if part and part._fitted else trained.get("fitted")
        if fitted is not None:
            if self.filtered not in (None, fitted):
                raise UnrollkitError(
                    f"The network has filtered={self.filtered}, and H was fitted with "
                    f"filtered={fitted}. Give both the same."
                )
            ramp = math.inf if fitted else None
        start = self.start or trained.get("start") or STARTS[0]
        if start == "own" and not isinstance(start, UserFunction):
            raise UnrollkitError(
                "The network was trained from volumes of your own. For a whole scan it needs the "
                "function that makes them: uk.Unrolled(..., start=function)."
            )
        if trained.get("channels", plain.channels) != plain.channels:
            raise UnrollkitError(
                f"The network was trained for {trained['channels']} channel(s), and the "
                f"operator's volumes have {plain.channels}."
            )
        if part and self.training:
            chosen = str(part._chosen or start)
            if self.start and chosen not in (self.start, "own"):
                raise UnrollkitError(
                    f"The network starts from {start}, the partition from {chosen}."
                )
            self._trained_on = {"start": chosen, "fitted": fitted, "channels": plain.channels}
        return plain.with_ramp(ramp), Start.named(start, plain.physics), False

    @torch.compiler.disable
    def _pose(self, y: Any, physics: LinearPhysics | None) -> list[_Posed]:
        """The operators are not compiled, and keep their precision under autocast."""
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            if physics is None:
                parts = [y] if isinstance(y, Partition) else y
                kinds = {type(part) for part in parts} if isinstance(parts, Sequence) else None
                if kinds != {Partition}:
                    raise UnrollkitError("Give a list of partitions, or y and its physics.")
                if len(shapes := {(p.physics.channels, *p.physics.box.shape) for p in parts}) > 1:
                    raise UnrollkitError(f"The boxes of a batch need one shape: got {shapes}.")
                return [self._on_box(part.physics) for part in parts]
            if isinstance(physics, BoxPhysics):
                return [self._on_box(physics, y)]
            # `y` keeps one scan's results alive, and they are found by their values.
            return [self._on_scan(one, physics, y) for one in y.split(1)]

    def _on_scan(self, y: Tensor, physics: LinearPhysics, holder: Tensor) -> _Posed:
        plain, kept = known_scan(y, physics, holder)
        term, start, noise = self._recipe(plain, None)
        x, scale, level = first_estimate(term, y, start, noise, kept)
        term, there = self._here(term)
        return there(x, scale), Problem(term, there(y, scale), x, 1.0, level), _to(scale, term)

    def _on_box(self, part: BoxPhysics, y: Tensor | None = None) -> _Posed:
        if part._updated:
            raise UnrollkitError("part.physics has been updated: call uk.partition again.")
        if y is not None and not _same(y, part._measurements):
            raise UnrollkitError(
                "y is not this partition's own, so its start would be another scan's. For a "
                "batch of boxes, call net([part_a, part_b])."
            )
        term, start, noise = self._recipe(part._term, part)
        x, scale, level = part._first(term, start, noise)
        if y is None:
            residual = part._residual(term)
        else:
            on_box = term.on(part.box)
            residual = on_box.A_adjoint(term.weighted(on_box.A(part._context) - y.to(x.device)))
        (term, there), fitted = self._here(term), part._fitted and part._fitted[0]
        crops = there(part._context, scale), there(residual, scale)
        problem = partition(term, part.box, *crops, level, fitted)
        problem = replace(problem, normal=torch.compiler.disable(problem.normal))
        return there(x, scale), problem, _to(scale, term)

    def _here(self, term: DataTerm) -> tuple[DataTerm, Callable[[Tensor, Any], Tensor]]:
        """The term on the network's device, and a function that scales a tensor and sends it."""
        device = self._device() or torch.device(term.device)
        term = replace(term, physics=moved(term.physics, device), device=device)
        return term, lambda x, scale: (x / scale).to(device, non_blocking=device.type != "cpu")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["trained_on"] = self._trained_on

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:  # type: ignore[override]
        self._trained_on = metadata.get("trained_on", self._trained_on)
        super()._load_from_state_dict(state, prefix, metadata, *rest)


def _same(y: Tensor, own: Tensor) -> bool:
    """y may be a copy, as deepinv's `Trainer` makes. Only then does this wait for a GPU."""
    return y is own or (y.shape == own.shape and bool((y.to(own) - own).norm() <= own.norm() / 100))


def _to(scale: Any, term: DataTerm) -> Any:
    return scale.to(term.device) if torch.is_tensor(scale) else scale
