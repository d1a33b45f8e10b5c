"""The training step: against the volume's size, against the plain way, and over a long run."""

import itertools
import statistics
import tempfile
from collections.abc import Callable
from functools import partial

import torch
from _common import hardware, print_table, seconds
from _training import PLAIN, new_trainer, prepared, resident
from deepinv.models import DRUNet
from torch.utils.flop_counter import FlopCounterMode

from unrollkit.data.sample import Sample
from unrollkit.operators.box import Box
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.settings.resolve import from_flat, resolve
from unrollkit.settings.run import Settings, flatten

Step = Callable[[int], object]


def cube(side: int) -> Settings:
    """The plain iteration at 30 views, with the detector growing with the volume."""
    data = {"shape": [side] * 3, "detector": [side * 5 // 4, side * 3 // 2], "views": 30}
    data |= {"phantoms": 3, "oversampling": 1}
    return from_flat(PLAIN | flatten({"data": data, "start": "fdk", "precision": "fp32"}))


def median_seconds(steps: list[Step], rounds: int, counts: list[int]) -> list[float]:
    """Time the steps in turns, so that a drift of the machine meets them all."""
    times: list[list[float]] = [[] for _ in steps]
    index = itertools.count()
    for _ in range(rounds + 1):
        for step, count, taken in zip(steps, counts, times, strict=True):
            taken += [seconds(partial(step, next(index))) for _ in range(count)]
    return [statistics.median(taken[count:]) for taken, count in zip(times, counts, strict=True)]


def plain_step(settings: Settings, sample: Sample) -> Step:
    """The same step with zero-padding, the whole operator and `DRUNet.forward`."""
    network = settings.network
    net = DRUNet(1, 1, nc=network.channels, nb=network.blocks, pretrained=None, dim=3)
    optimiser, data = torch.optim.Adam(net.parameters()), sample.term()
    box = Box((60, 48, 48), settings.box_shape(sample.volume_shape))
    start, target, y = (
        sample.read(name).repeat(settings.batch_size, 1, 1, 1, 1) / sample.scale
        for name in ("start", "target", "y")
    )
    context = target - box.embed(box.crop(target), sample.volume_shape)

    def step(_: int) -> None:
        x = box.crop(start)
        for _ in range(settings.unroll_depth):
            gradient = data.gradient(context + box.embed(x, sample.volume_shape), y)
            x = x - settings.step / data.lipschitz * box.crop(gradient)
            x = x + net(x, network.sigma)
        optimiser.zero_grad()
        (x - box.crop(target)).square().mean().backward()
        optimiser.step()

    return step


def network_step(settings: Settings) -> Step:
    """The forward and backward passes of a step's network calls, with no operator or update."""
    denoiser = Denoiser(settings, channels=1)
    start = torch.rand(settings.batch_size, 1, *settings.box_shape(settings.data.shape))

    def step(_: int) -> None:
        x = start
        for _ in range(settings.unroll_depth):
            x = denoiser(x)
        x.square().mean().backward()

    return step


def growth(cache: str) -> list[tuple[str, str, str]]:
    """Memory with ten times the scans and after 2,000 steps, at the smoke preset's size."""
    rows = []
    for volumes, steps in ((8, 100), (80, 100), (80, 2000)):
        data = {"phantoms": volumes + 2, "test": 1, "validation": 1, "oversampling": 1}
        settings = resolve("smoke-cbct", {"data": data, "start": "fdk", "steps": steps})
        trainer = new_trainer(settings, prepared(settings, cache))
        for step in range(steps):
            trainer.step(step)
        peak = trainer.meter_peak().peak
        name = f"{volumes} volumes, after {steps} steps"
        rows.append((name, f"{peak / 2**20:.2f}", f"{resident() / 2**20:.0f}"))
    return rows


def main() -> None:
    print(f"{hardware()}, {torch.get_num_threads()} threads\n")
    with tempfile.TemporaryDirectory() as cache:
        print_table(("Training", "Tensor peak (MiB)", "Resident (MiB)"), growth(cache))
        samples = {side: prepared(cube(side), cache) for side in (64, 128, 256)}
        trainers = {side: new_trainer(cube(side), samples[side]) for side in samples}
        peaks = [trainer.meter_peak().peak for trainer in trainers.values()]
        steps: list[Step] = [trainer.step for trainer in trainers.values()]
        steps += [network_step(cube(128)), plain_step(cube(128), samples[128][0])]
        *times, network, plain = median_seconds(steps, rounds=5, counts=[6, 6, 6, 6, 1])
        with FlopCounterMode(display=False) as counter:
            trainers[128].step(0)
    print()
    rows = [
        (f"{side}³", f"{t:.3f}", f"{t / times[0]:.2f}", f"{m / 2**20:.1f}", f"{m / peaks[0]:.2f}")
        for side, t, m in zip(samples, times, peaks, strict=True)
    ]
    print_table(("Volume", "s/step", "Against 64³", "Tensor peak (MiB)", "Against 64³"), rows)
    print(f"\nThe plain way at 128³: {plain:.2f} s per step, {plain / times[1]:.1f} times as long.")
    flops = counter.get_total_flops() / 1e9
    print(
        f"The network alone: {network:.3f} s for {flops:.1f} GFLOP. With all else free, "
        f"the plain way would take {plain / network:.1f} times as long."
    )


if __name__ == "__main__":
    main()
