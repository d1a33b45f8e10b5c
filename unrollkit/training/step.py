"""One training step on random boxes: equation 13, or equation 3 for post-processing."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from unrollkit.models.denoiser import Denoiser
from unrollkit.models.subproblem import DataStep, Subproblem, unroll
from unrollkit.operators.box import Box, Shape
from unrollkit.settings.run import Settings
from unrollkit.training.memory import TensorMeter

_SURVEYED_BOXES = 200


class TrainingScan(Protocol):
    """What a step needs of a scan."""

    @property
    def volume_shape(self) -> Shape: ...
    @property
    def scale(self) -> float: ...
    def read(self, name: str, box: Box) -> Tensor: ...
    def data_step(self) -> DataStep: ...


_Draw = tuple[TrainingScan, Box]


@dataclass(frozen=True)
class _Example:
    start: Tensor
    target: Tensor
    problem: Subproblem | None


def learning_rate(settings: Settings, step: int) -> float:
    """Cosine decay from `lr` to `final_lr`."""
    share = (1 + math.cos(math.pi * step / settings.steps)) / 2
    return settings.final_lr + (settings.lr - settings.final_lr) * share


class Trainer:
    """A network, its optimiser and the scans. Step n's boxes follow from the seed and n alone."""

    def __init__(self, denoiser: Denoiser, scans: Sequence[TrainingScan]) -> None:
        self.denoiser, self.scans, self.settings = denoiser, scans, denoiser.settings
        self.weights = list(denoiser.parameters())
        # The fused update needs no temporary copy of the weights.
        betas, fused = (0.9, self.settings.beta2), not self.weights[0].is_meta
        self.optimiser = torch.optim.Adam(self.weights, betas=betas, fused=fused)
        self._operator: Callable[[], AbstractContextManager[None]] = nullcontext

    def step(self, index: int) -> Tensor:
        """Update the weights once, and return the loss."""
        settings = self.settings
        self.optimiser.zero_grad()
        losses = []
        for batch in self._draw(index):
            loss = self._loss([self._example(scan, box) for scan, box in batch])
            (loss / settings.accumulation).backward()
            losses.append(loss.detach())
        if settings.clip_norm is not None:
            torch.nn.utils.clip_grad_norm_(self.weights, settings.clip_norm)
        self.optimiser.param_groups[0]["lr"] = learning_rate(settings, index)
        self.optimiser.step()
        return torch.stack(losses).mean()

    def heaviest_step(self) -> int:
        """Which of the early steps needs the most memory.

        It is neither the first, which has no moments of Adam yet, nor the last, which a short
        run needs for its step time.
        """
        settings = self.settings

        def load(batch: list[_Draw]) -> tuple[int, int]:
            voxels = sum(math.prod(box.shape) for _, box in batch)
            if settings.method != "unrolled":
                return voxels, 0
            return voxels, max(scan.data_step().term.box_workspace(box) for scan, box in batch)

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
        """Take the first step and the heaviest one, and return their count of tensors."""
        meter = TensorMeter()
        for index in (0, self.heaviest_step()):
            self.metered_step(index, meter)
        return meter

    def _claim(self, meter: TensorMeter) -> None:
        meter.claim([*self.weights, *(weight.grad for weight in self.weights)], "weights")
        meter.claim(self.optimiser.state.values(), "optimiser")

    def _draw(self, index: int) -> list[list[_Draw]]:
        """The batches of one step."""
        settings = self.settings
        rng = np.random.default_rng([settings.seed, index])

        def one() -> _Draw:
            scan = self.scans[int(rng.integers(len(self.scans)))]
            shape = settings.box_shape(scan.volume_shape)
            z, y, x = rng.integers(np.subtract(scan.volume_shape, shape) + 1).tolist()
            return scan, Box((z, y, x), shape)

        return [[one() for _ in range(settings.batch_size)] for _ in range(settings.accumulation)]

    def _example(self, scan: TrainingScan, box: Box) -> _Example:
        start, target = (scan.read(name, box) / scan.scale for name in ("start", "target"))
        if self.settings.method != "unrolled":
            return _Example(start, target, None)
        with self._operator():
            residual = scan.read("residual", box) / scan.scale
            problem = scan.data_step().subproblem(box, target, residual)

        def normal(patch: Tensor) -> Tensor:
            with self._operator():
                return problem.normal(patch)

        return _Example(start, target, replace(problem, normal=normal))

    def _loss(self, examples: list[_Example]) -> Tensor:
        errors = []
        # With `patch=full`, scans of different sizes cannot go through the network together.
        for shape in dict.fromkeys(example.start.shape for example in examples):
            batch = [example for example in examples if example.start.shape == shape]
            start = torch.cat([example.start for example in batch])
            problems = [example.problem for example in batch if example.problem]
            out = unroll(self.denoiser, start, problems) if problems else self.denoiser(start)
            target = torch.cat([example.target for example in batch])
            errors.append((out - target).square().flatten(1).mean(1))
        return torch.cat(errors).mean()
