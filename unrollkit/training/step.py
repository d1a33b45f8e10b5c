"""One training step on random boxes: equation 13, or equation 3 for post-processing."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from unrollkit.core import loss as built_in
from unrollkit.core.data_term import DataTerm
from unrollkit.core.partition import Subproblem, partition
from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box, as_shape
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.settings.code import UserFunction, call
from unrollkit.settings.run import Settings
from unrollkit.training.memory import TensorMeter
from unrollkit.training.optimiser import Optimiser

_SURVEYED_BOXES = 200
#: A stage takes one of this many boxes, by the error that is left in each.
_CANDIDATES = 8


class TrainingScan(Protocol):
    """What a step needs of a scan."""

    @property
    def known(self) -> Box: ...
    @property
    def scale(self) -> float: ...
    @property
    def noise(self) -> float: ...
    def load(self, name: str, box: Box) -> Tensor: ...
    def term(self) -> DataTerm: ...


_Draw = tuple[TrainingScan, Box]
#: A box's start, its target and, for a method that takes data steps, its residual.
_Crops = list[Tensor]


@dataclass(frozen=True)
class _Example:
    start: Tensor
    target: Tensor
    noise: float
    problem: Subproblem | None


def box_losses(settings: Settings, x: Tensor, target: Tensor) -> Tensor:
    """One loss for each box of (B, C, z, y, x). A user's loss is of the batch, and is repeated."""
    if isinstance(name := settings.loss, UserFunction):
        loss = call(name, name.load(), "loss(x, target)", x, target)
        if not torch.is_tensor(loss) or loss.numel() != 1 or loss.is_complex():
            found = f"{loss.dtype} {tuple(loss.shape)}" if torch.is_tensor(loss) else type(loss)
            raise UnrollkitError(f"{name} must return one real number as a tensor, not {found}.")
        if x.requires_grad and not loss.requires_grad:
            raise UnrollkitError(f"{name} returns a value with no gradient: compute it in torch.")
        return loss.reshape(1).expand(len(x))
    if settings.loss == "mse":
        return built_in.mse(x, target)
    return getattr(built_in, settings.loss)(x, target, settings.loss_knee)


class Trainer:
    """A network, its optimiser and the scans. Step n's boxes follow from the seed and n alone."""

    def __init__(self, denoiser: Denoiser, scans: Sequence[TrainingScan]) -> None:
        self.denoiser, self.scans, self.settings = denoiser, scans, denoiser.settings
        self.optimiser = Optimiser(self.settings, denoiser.network, denoiser.inputs)
        self.weights = self.optimiser.weights
        self.device = self.weights[0].device
        self._operator: Callable[[], AbstractContextManager[None]] = nullcontext
        #: While a GPU computes, a thread reads the next step's boxes.
        self.reader = ThreadPoolExecutor(1) if self.device.type == "cuda" else None
        self._ahead: dict[int, Future[list[list[_Crops]]]] = {}

    def step(self, index: int) -> Tensor:
        """Update the weights once, and return the loss."""
        settings, losses = self.settings, []
        flips = self.denoiser.flips(settings.seed, index)
        self.denoiser.train().zero_grad()
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            torch.manual_seed(hash((settings.seed, index)))  # For a network with dropout.
            for batch, crops in zip(self._draw(index), self._crops(index), strict=True):
                examples = [self._example(*draw, crops.pop(0)) for draw in batch]
                loss = self._loss(examples, flips)
                del examples
                (loss / settings.accumulation).backward()
                losses.append(loss.detach())
        self.optimiser.step(index)
        return torch.stack(losses).mean()

    def heaviest_step(self) -> int:
        """Which of the early steps needs the most memory.

        It is neither the first, which has no moments of Adam yet, nor the last, which a short
        run needs for its step time.
        """
        settings = self.settings

        def load(batch: list[_Draw]) -> tuple[int, int]:
            voxels = sum(math.prod(box.shape) for _, box in batch)
            if not settings.method_impl.takes_data_steps:
                return voxels, 0
            # The measurements that a box's AᵀA forms may depend on its place.
            parts = (scan.term().on(box) for scan, box in batch)
            return voxels, max(getattr(part, "window_pixels", 0) for part in parts)

        surveyed = _SURVEYED_BOXES // (settings.batch_size * settings.accumulation)
        steps = range(1, min(settings.steps - 1, surveyed))
        return max(steps, key=lambda index: max(map(load, self._draw(index))), default=1)

    def metered_step(self, index: int, meter: TensorMeter) -> Tensor:
        """`step`, with every tensor counted by `meter`."""
        self._claim(meter)
        self._operator = lambda: meter.allocating("operator")
        try:
            with meter:
                loss = self.step(index)
        finally:
            self._operator = nullcontext
        self._claim(meter)
        return loss

    def meter_peak(self) -> TensorMeter:
        """Take the heaviest step with Adam's moments in place, and return its count of tensors."""
        for weight in self.weights:
            weight.grad = torch.zeros_like(weight)
        self.optimiser.step(0)
        self.metered_step(self.heaviest_step(), meter := TensorMeter())
        return meter

    def _claim(self, meter: TensorMeter) -> None:
        meter.claim([*self.weights, *(weight.grad for weight in self.weights)], "weights")
        meter.claim(self.optimiser.tensors(), "optimiser")

    def _draw(self, index: int) -> list[list[_Draw]]:
        """The batches of one step. A generated object may be smaller than the patch."""
        settings = self.settings
        rng = np.random.default_rng([settings.seed, index])

        def box_in(known: Box) -> Box:
            shape = as_shape([*map(min, settings.box_shape(known.shape), known.shape)], "A box")
            z, y, x = (rng.integers(np.subtract(known.shape, shape) + 1) + known.origin).tolist()
            return Box((z, y, x), shape)

        def one() -> _Draw:
            scan = self.scans[int(rng.integers(len(self.scans)))]
            if not settings.method_impl.staged:
                return scan, box_in(scan.known)
            boxes = [box_in(scan.known) for _ in range(_CANDIDATES)]
            errors = np.array([*map(getattr(scan, "error", lambda _: 0), boxes)]) + 1e-30
            return scan, boxes[rng.choice(_CANDIDATES, p=errors / errors.sum())]

        return [[one() for _ in range(settings.batch_size)] for _ in range(settings.accumulation)]

    def _crops(self, index: int) -> Iterator[list[_Crops]]:
        """What each batch reads from disk."""
        method = self.settings.method_impl
        names = ["pair" if method.staged else "start", "target"]
        names += ["residual"] * method.takes_data_steps

        def read(index: int) -> Iterator[list[_Crops]]:
            pin = Tensor.pin_memory if self.device.type == "cuda" else lambda crop: crop
            for batch in self._draw(index):
                yield [[pin(scan.load(name, box)) for name in names] for scan, box in batch]

        if self.reader is None:
            return read(index)
        ready = self._ahead.pop(index, None) or self.reader.submit(list, read(index))
        if index + 1 in self.settings.stage_at(index)[1]:  # Another stage has other estimates.
            self._ahead = {index + 1: self.reader.submit(list, read(index + 1))}
        return iter(ready.result())

    def _example(self, scan: TrainingScan, box: Box, crops: _Crops) -> _Example:
        def scaled() -> Tensor:
            return crops.pop(0).to(self.device, non_blocking=True) / scan.scale

        start, target = scaled(), scaled()
        if not crops:
            return _Example(start, target, scan.noise, None)
        with self._operator():
            problem = partition(scan.term(), box, target, scaled(), scan.noise)

        def normal(patch: Tensor) -> Tensor:
            with self._operator():
                return problem.normal(patch)

        return _Example(start, target, scan.noise, replace(problem, normal=normal))

    def _loss(self, examples: list[_Example], flips: Iterator[int]) -> Tensor:
        losses = []
        # Boxes of different sizes cannot go through the network together.
        for shape in dict.fromkeys(example.start.shape for example in examples):
            batch = [example for example in examples if example.start.shape == shape]
            start = torch.cat([example.start for example in batch])
            problems = [example.problem for example in batch if example.problem]
            prior = self.denoiser.prior(flips, [example.noise for example in batch])
            out = self.denoiser.unroll(prior, start, problems) if problems else prior(start)
            target = torch.cat([example.target for example in batch])
            losses.append(box_losses(self.settings, out, target))
        return torch.cat(losses).mean()
