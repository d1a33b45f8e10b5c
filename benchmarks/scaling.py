"""What keeps a large reconstruction quick: TV's sweeps, and the network's time for each voxel.

python benchmarks/scaling.py passes CT_VOLUME...
python benchmarks/scaling.py network
"""

import argparse
import math
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from _common import best_time, hardware, print_table

import unrollkit as uk
from unrollkit.core.prior import resolve_precision
from unrollkit.core.stages import corrected
from unrollkit.data import simulate
from unrollkit.data.resample import resample_file
from unrollkit.operators.cone_beam.subsets import OrderedSubsets
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.inference import tile_prior, tiling_of
from unrollkit.reconstruct.search import climb

SWEEPS = (10, 15, 90)
SHAPES = [(48,) * 3, (64,) * 3, (75,) * 3, (103, 87, 87), (51, 150, 67), (128,) * 3, (160,) * 3]


def convergence(path: Path) -> list[str]:
    """PSNR at 128³ and 30 views, with 1% of noise and the best weight."""
    shape, detector = (128, 128, 128), (160, 192)
    fine, region, _ = resample_file(path, shape, 2, False)
    truth = region.crop(F.avg_pool3d(fine[None, None], 2))
    ct = simulate.scanner(shape, detector, 30)
    y = simulate.add_noise(simulate.project(fine, ct), 0.01, np.random.default_rng(0))
    subsets = OrderedSubsets(ct, "cpu")

    @cache
    def psnr(sweeps: int, weight: float) -> float:
        error = region.crop(subsets.total_variation(y, sweeps, weight)) - truth
        return 10 * math.log10(truth.max() ** 2 / error.square().mean())

    weight, _ = climb(partial(psnr, SWEEPS[1]), 1e-4, 2.5)
    return [path.name.split(".")[0], *(f"{psnr(sweeps, weight):.2f}" for sweeps in SWEEPS)]


@torch.no_grad()
def network(precision: str) -> list[str]:
    """Microseconds for each voxel, in the first network of the shipped CT model."""
    model, steps = uk.load("cbct")._denoiser, []
    settings = model.settings.replace(precision=precision)
    prior = tile_prior(Denoiser(settings, 1, next(model.network.children())), 0)
    for shape in SHAPES:
        z, tiles = torch.rand(1, 1, *shape), tiling_of(settings, shape)  # type: ignore[arg-type]
        steps.append(partial(corrected, prior, z, z, tiles, 1, lambda: None))
    # The shapes take turns, so that a slow spell of the machine does not fall on one of them.
    rounds = [[best_time(step, 1) for step in steps] for _ in range(5)]
    times = 1e6 * np.min(rounds, axis=0) / np.prod(SHAPES, axis=1)
    return [precision, *(f"{each:.2f}" for each in times), f"{max(times) / min(times):.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["passes", "network"])
    parser.add_argument("volumes", nargs="*", type=Path)
    flags = parser.parse_args()
    if flags.what == "passes":
        print_table(["Volume", *(f"{n} sweeps" for n in SWEEPS)], map(convergence, flags.volumes))
    else:
        print(f"{hardware()}\n")
        precisions = dict.fromkeys(["fp32", resolve_precision("auto", torch.device("cpu"))])
        names = ["×".join(map(str, shape)) for shape in SHAPES]
        print_table(["Precision", *names, "Largest / least"], map(network, precisions))
