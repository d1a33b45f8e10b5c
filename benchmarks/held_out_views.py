"""Reconstruct a measured scan from a few views, and score each method on the views left out."""

import argparse
from functools import cache

import numpy as np
import torch
from _common import print_table
from torch import Tensor

import unrollkit as uk
from unrollkit.io.write import write_preview
from unrollkit.methods.base import Context
from unrollkit.methods.weighted import climb
from unrollkit.models.problem import Measurements, pose
from unrollkit.settings.resolve import resolve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", help="the scan's YAML file")
    parser.add_argument("models", nargs="+", help="cbct, or files of trained CT models")
    parser.add_argument("--views", type=int, default=30)
    parser.add_argument("--pictures", metavar="DIR", help="where to draw each reconstruction")
    flags = parser.parse_args()
    scan = uk.read_scan(flags.scan, target=False)
    settings = resolve("demo-cbct", {"method": "tv"})
    # Every method gets a volume that holds the whole object, or none could explain the views.
    geometry = (settings.modality_part.enclose(scan.physics, scan.y) or [scan.physics])[0].geometry

    def part(views: np.ndarray) -> tuple[Tensor, uk.ConeBeam]:
        return scan.y[:, :, :, views], uk.ConeBeam(geometry.select(views))

    used = np.arange(flags.views) * geometry.views // flags.views
    others = np.setdiff1d(np.arange(geometry.views), used)
    # TV's weight is chosen on some of the views left out, and all methods are scored on the rest.
    tuning = others[::8]
    scoring = np.setdiff1d(others, tuning)

    def error(volume: Tensor, views: np.ndarray) -> float:
        measured, operator = part(views)
        return (
            float((operator.A(volume) - measured).square().sum() / measured.square().sum()) ** 0.5
        )

    y, ct = part(used)
    problem = pose(y, ct, settings)

    @cache
    def tv(weight: float) -> Tensor:
        solve = settings.method_part.build(settings, Context("cpu", weight=weight))
        return next(iter(solve(Measurements(y, ct, problem))))

    weight, _ = climb(lambda w: -error(tv(w), tuning), 1e-3, 4)
    volumes = {
        "FDK": ct.fdk(y),
        "Least squares": problem.start,
        f"TV, weight {weight:.2g}": tv(weight),
    } | {path: uk.load(path).reconstruct(y, ct) for path in flags.models}
    print(f"{geometry.volume_shape} voxels; {len(used)} views used, {len(scoring)} scored\n")
    rows = [
        (name, f"{error(x, scoring):.2%}", f"{error(x, used):.2%}") for name, x in volumes.items()
    ]
    print_table(("Method", "Error on views left out", "Error on views used"), rows)
    for index, volume in enumerate(volumes.values() if flags.pictures else ()):
        write_preview(f"{flags.pictures}/{index}.npy", volume[0, 0].numpy(), scan.voxel_size)


if __name__ == "__main__":
    with torch.no_grad():
        main()
