"""Train the weights that come with unrollkit, on generated objects and cuts of real volumes.

    python studies/shipped_weights.py cbct VOLUME...
    python studies/shipped_weights.py mri VOLUME...

It writes OUT/MODALITY.safetensors after each stage, and goes on from there if it is run again. To
ship that file, copy it to unrollkit/reconstruct/weights/. docs/weights.md is its card, and names
the volumes.
"""

import argparse
import copy
import multiprocessing
import os
import time
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import _shipped_scans
import numba
import numpy as np
import torch
from torch import Tensor, nn

from unrollkit.core.data_term import DataTerm
from unrollkit.core.partition import Problem
from unrollkit.data.marks import volume_mark
from unrollkit.files import atomic_path
from unrollkit.io.volumes import read_volume
from unrollkit.operators.box import Box
from unrollkit.operators.contents import moved
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.inference import guide_of, through_stage
from unrollkit.reconstruct.model import load, save_denoiser
from unrollkit.reconstruct.problem import start_of, term_of
from unrollkit.reconstruct.starts import pose
from unrollkit.settings.run import Settings, flatten, from_flat
from unrollkit.training.device import choose_device
from unrollkit.training.optimiser import Optimiser

SHARED = {"method": "staged", "average": 0.0, "decay": 0.9, "network.sharpen": 4}
SETTINGS: dict[str, dict[str, Any]] = {
    "cbct": {
        "tv_start": {"strength": 0.5, "iterations": 12},
        "guide": "subsets",
        "network.channels": (8, 16, 32, 32),
        "inference.overlap": 0.125,
        "refit": {"iterations": 6, "strength": 1.0},
        "unroll_depth": 7,
        "patch": "16x16x16",
        "batch_size": 6,
        "steps": 26_000,
        "lr": 1.6e-3,
    },
    "mri": {
        "tv_start": {"strength": 0.4, "iterations": 40},
        "network.channels": (32, 48, 48, 32),
        "unroll_depth": 4,
        "patch": "48x48",
        "batch_size": 8,
        "steps": 21_000,
        "lr": 1.5e-3,
    },
}
SCANS = {"cbct": 200, "mri": 1800}
#: The first stage starts from nothing, so it takes this many times the steps of another.
FIRST = {"cbct": 7, "mri": 3}
#: The later stages' share of `lr`. In CT they have so little left to find that at the full rate
#: they forget what they inherit, and their output shrinks to zero.
LATER = {"cbct": 0.4, "mri": 1.0}
#: Training scans' starts take at least this many iterations. The CT model runs quicker on fewer,
#: and loses under 0.1 dB.
CONVERGED = 20
#: A patch is one of this many boxes, drawn by the error that is left in each.
CANDIDATES = 4
#: On the scaled image, a squared error below this is as good as none.
SOLVED = 0.004**2


@dataclass
class Example:
    problem: Problem
    target: Tensor
    #: The estimate z and its guide. Like the target, they are divided by the problem's scale.
    pair: Tensor

    def advance(self, settings: Settings, z: Tensor) -> None:
        self.pair = torch.cat([z, guide_of(settings, self.problem, z)], 1) / self.problem.scale
        squares = (z / self.problem.scale - self.target).square().mean((0, 1))
        self.squares, self.error = squares.cpu().numpy(), float(squares.mean())

    def box(self, shape: tuple[int, int, int], rng: np.random.Generator) -> Box:
        origins = rng.integers(np.subtract(self.squares.shape, shape) + 1, size=(CANDIDATES, 3))
        boxes = [Box(tuple(origin), shape) for origin in origins.tolist()]
        errors = np.array([box.crop(self.squares).mean() for box in boxes], float) ** 0.5 + 1e-30
        return boxes[rng.choice(CANDIDATES, p=errors / errors.sum())]


@torch.no_grad()
def simulate(settings: Settings, volumes: list[Path], file: Path) -> Path:
    """Save the scan of the file's number with its start, unless it is there."""
    if not file.exists():
        torch.set_num_threads(1)
        numba.set_num_threads(1)
        rng = np.random.default_rng(int(file.stem))
        y, physics, target = getattr(_shipped_scans, settings.modality)(volumes, rng)
        start = start_of(settings)
        start = replace(start, iterations=max(start.iterations, CONVERGED))
        posed = pose(term_of(settings, DataTerm.of(physics, y), None), y, start, True)
        made = physics.to_arrays(), (y, posed.start, target), posed.scale, posed.noise
        with atomic_path(file) as temporary:
            torch.save((type(physics), *made), temporary)
    return file


@torch.no_grad()
def example(settings: Settings, file: Path, device: str) -> Example:
    kind, arrays, tensors, scale, noise = torch.load(file, weights_only=False)
    y, start, target = (each.to(device) for each in tensors)
    term = term_of(settings, DataTerm.of(moved(kind.from_arrays(arrays), y.device), y), None)
    made = Example(Problem(term, y, start, scale, noise), target / scale, start)
    made.advance(settings, start)
    return made


def loss_of(denoiser: Denoiser, examples: list[Example], seed: list[int]) -> Tensor:
    """Each patch's error relative to that of its scan, so that all scans' decibels count alike."""
    settings, rng = denoiser.settings, np.random.default_rng(seed)
    batch = [examples[index] for index in rng.integers(len(examples), size=settings.batch_size)]
    boxes = [each.box(settings.box_shape(each.problem.term.volume_shape), rng) for each in batch]
    pairs = torch.cat([box.crop(each.pair) for each, box in zip(batch, boxes, strict=True)])
    target = torch.cat([box.crop(each.target) for each, box in zip(batch, boxes, strict=True)])
    x = denoiser(pairs, next(denoiser.flips(*seed)), [each.problem.noise for each in batch])
    squares = (x - target).square().mean(1)
    if settings.modality == "mri":  # Users look at the magnitude.
        squares = (squares + (x.norm(dim=1) - target.norm(dim=1)).square()) / 2
    weights = squares.new_tensor([1 / (each.error + SOLVED) for each in batch])
    return (squares.flatten(1).mean(1) * weights).mean()


@torch.no_grad()
def take_through(denoiser: Denoiser, network: nn.Module, stage: int, each: Example) -> None:
    z, towards = (each.pair * each.problem.scale).chunk(2, 1)
    z = through_stage(denoiser, network, stage, each.problem, (z, towards), lambda: None)
    each.advance(denoiser.settings, z)


def train(settings: Settings, examples: list[Example], file: Path, seen: dict[str, str]) -> None:
    torch.manual_seed(settings.seed)
    device, began = examples[0].target.device, time.perf_counter()
    denoiser = Denoiser(settings, examples[0].target.shape[1]).to(device)
    stages = list(load(file)._denoiser.network.to(device).children()) if file.exists() else []
    if stages:
        denoiser.network.load_state_dict(stages[-1].state_dict())
    first = FIRST[settings.modality]
    for stage in range(settings.unroll_depth):
        if stage == len(stages):
            count = settings.steps // (settings.unroll_depth + first - 1) * (1 if stage else first)
            lr = settings.lr * (LATER[settings.modality] if stage else 1)
            own = settings.model_copy(update={"steps": count * settings.unroll_depth, "lr": lr})
            optimiser = Optimiser(own, denoiser.network, denoiser.inputs)
            for step in range(stage * count, (stage + 1) * count):
                denoiser.zero_grad()
                loss_of(denoiser, examples, [settings.seed, stage, step]).backward()
                optimiser.step(step)
            # Half precision lets twice as many weights fit into a file.
            stages.append(copy.deepcopy(denoiser.network.half().float()))
            halves = copy.deepcopy(denoiser.of_stages(stages)).half()
            save_denoiser(halves, file, settings.modality, 1, seen)
        for each in examples:
            take_through(denoiser, stages[stage], stage, each)
        mean = -10 * np.mean(np.log10([each.error + SOLVED for each in examples]))
        print(f"Stage {stage + 1}: {mean:.2f} dB, {time.perf_counter() - began:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modality", choices=SETTINGS)
    parser.add_argument("volumes", nargs="*", type=Path, help="real volumes, with air at zero")
    parser.add_argument(
        "--out", type=Path, default="runs", help="folder of the scans and the model"
    )
    parser.add_argument("--scans", type=int, help="how many are simulated")
    parser.add_argument("--steps", type=int, help="of all stages together")
    flags = parser.parse_args()
    name, steps = flags.modality, {"steps": flags.steps} if flags.steps else {}
    settings = from_flat(flatten({"modality": name} | SHARED | SETTINGS[name] | steps))
    files = [flags.out / f"{name}_scans/{n}.pt" for n in range(flags.scans or SCANS[name])]
    device = choose_device("auto")
    with multiprocessing.get_context("spawn").Pool(len(os.sched_getaffinity(0))) as pool:
        made = pool.imap(partial(simulate, settings, flags.volumes), files)
        examples = [example(settings, file, device) for file in made]
    seen = {volume_mark(read_volume(path)): "train" for path in flags.volumes}
    train(settings, examples, flags.out / f"{name}.safetensors", seen)


if __name__ == "__main__":
    main()
