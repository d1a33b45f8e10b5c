"""Time the CPU projector and its adjoint against RTK's Joseph pair, and boxes against volumes.

pip install '.[benchmark]'
python benchmarks/projector.py [--size 256] [--views 30] [--threads 1 2]
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
import torch
from _common import best_time, hardware, print_table, seconds
from _peers import itk_image as image

from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.physics import ConeBeam

PIXEL = 2.0  # a voxel at the axis, as the magnification is 2
TOLERANCE = 0.01


def scanner(size: int, views: int) -> ConeBeam:
    geometry = ConeBeamGeometry.circular(
        views,
        volume_shape=(size,) * 3,
        voxel_size=1.0,
        source_to_axis=2 * size,
        source_to_detector=4 * size,
        pixel_size=PIXEL,
        detector_shape=(size * 5 // 4,) * 2,
    )
    return ConeBeam(geometry)


def lopsided_volume(size: int) -> torch.Tensor:
    """Zero at the faces, where RTK ends its rays half a voxel sooner."""
    z, y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 3, indexing="ij")
    return ((0.8 - z**2 - y**2 - x**2).clamp(min=0) * (4 + z + 2 * y - 3 * x))[None, None]


def rtk_pair(x: torch.Tensor, y: torch.Tensor, threads: int) -> list[Callable[[], torch.Tensor]]:
    """RTK's A x and Aᵀ y on the same scan. RTK turns about its Y: (X, Y, Z) = (x, z, -y)."""
    import itk

    itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(threads)
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(threads)
    size, views = x.shape[-1], y.shape[3]
    geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
    for view in range(views):
        geometry.AddProjection(2.0 * size, 4.0 * size, 360 * view / views)

    def run(kind: Any, zeros: Any, data: Any) -> torch.Tensor:
        step = kind[type(data), type(data)].New()
        step.SetGeometry(geometry)
        step.SetInput(0, zeros)
        step.SetInput(1, data)
        step.InPlaceOff()
        step.Update()
        return torch.from_numpy(itk.array_from_image(step.GetOutput())).transpose(0, 1)

    volume = x[0, 0].transpose(0, 1).flip(0).numpy()
    stack = y[0, 0].transpose(0, 1).numpy()
    forward = itk.RTK.JosephForwardProjectionImageFilter, image(0 * stack, PIXEL), image(volume, 1)
    adjoint = itk.RTK.JosephBackProjectionImageFilter, image(0 * volume, 1), image(stack, PIXEL)
    return [partial(run, *forward), partial(run, *adjoint)]


def compare_with_rtk(size: int, views: int, thread_counts: list[int], repeats: int) -> None:
    ct, x = scanner(size, views), lopsided_volume(size)
    y = ct.A(x)
    inner = (slice(2, -2),) * 3
    forward, adjoint = rtk_pair(x, y, max(thread_counts))
    pairs = (y[0, 0], forward()), (ct.A_adjoint(y)[0, 0][inner], adjoint().flip(1)[inner])
    errors = [float((ours - theirs).norm() / theirs.norm()) for ours, theirs in pairs]
    if not all(error < TOLERANCE for error in errors):
        raise SystemExit(f"RTK computes something else: relative differences {errors}")

    # In turns, so that a drift of the machine meets every thread count and both sides.
    times = defaultdict(list)
    for _, threads in product(range(repeats), thread_counts):
        torch.set_num_threads(threads)
        ours = {"forward": partial(ct.A, x), "adjoint": partial(ct.A_adjoint, y)}
        for name, theirs in zip(ours, rtk_pair(x, y, threads), strict=True):
            times[name, threads].append((seconds(ours[name]), seconds(theirs)))
    best = {key: np.min(pairs, axis=0) for key, pairs in times.items()}
    rows = []
    for (name, threads), (own, rtk) in best.items():
        gain = best[name, thread_counts[0]][0] / own
        rows.append(
            [name, threads, f"{own:.3f}", f"{rtk:.3f}", f"{rtk / own:.2f}×", f"{gain:.2f}×"]
        )
    print(f"{size}³, {views} views, {y.shape[2]}² detector; {hardware()}")
    print(f"Relative difference from RTK: forward {errors[0]:.1e}, adjoint {errors[1]:.1e}\n")
    header = ["Direction", "Threads", "unrollkit (s)", "RTK (s)", "Against RTK"]
    print_table([*header, f"Against {thread_counts[0]} thread(s)"], rows)


def compare_boxes(views: int, repeats: int) -> None:
    torch.set_num_threads(1)
    patch = torch.rand(1, 1, 8, 32, 32)
    rows = []
    for size in (64, 128, 256, 512):
        ct, box = scanner(size, views), Box((size // 4,) * 3, (8, 32, 32))
        steps = partial(ct.restrict, box), partial(ct.restrict(box).filtered_normal, patch)
        rows.append([f"{size}³", *(f"{1e3 * best_time(step, 20 * repeats):.2f}" for step in steps)])
    print(f"\nAn 8×32×32 box, {views} views, one thread\n")
    print_table(["Volume", "restrict (ms)", "S AᵀWA Sᵀ (ms)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=256, help="voxels per side")
    parser.add_argument("--views", type=int, default=30)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    if find_spec("itk") is None:
        raise SystemExit("This benchmark needs RTK: pip install '.[benchmark]'")
    compare_with_rtk(args.size, args.views, args.threads, args.repeats)
    compare_boxes(args.views, args.repeats)


if __name__ == "__main__":
    main()
