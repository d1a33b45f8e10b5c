"""The stages of `gpu.py`. On a CPU each takes a tiny size. One whose result is wrong raises."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from _common import print_row, print_table
from _gpu_steps import GIB, steps

import unrollkit as uk
from unrollkit.data.phantoms import walnut
from unrollkit.data.simulate import add_noise, scanner
from unrollkit.training.device import choose_device as choose
from unrollkit.training.device import device_name, versions

__all__ = ["choose", "machine", "projector", "reconstruction", "steps", "tests", "training"]
#: In dB. The devices round differently, and training amplifies that.
ALIKE = 0.1
SIDE = {"cuda": 501, "cpu": 24}


def machine(device: str) -> None:
    print(f"{device_name(device)}, beside {os.cpu_count()} cores of {device_name('cpu')}")
    print(", ".join(f"{name} {version}" for name, version in versions().items()))


def tests(device: str) -> None:
    words = ["-m", "gpu", "-q", "--tb=short", "-p", "no:cacheprovider"]
    words += ["--rehearse"] * (device == "cpu")
    root = Path(__file__).parents[1]
    sys.exit(subprocess.run([sys.executable, "-m", "pytest", *words], cwd=root).returncode)


def timed(work: Callable[[], Any], device: str) -> tuple[Any, float]:
    wait = getattr(torch, device).synchronize
    wait()
    began = time.perf_counter()
    result = work()
    wait()
    return result, time.perf_counter() - began


def walnut_scanner(side: int) -> uk.ConeBeam:
    """Walnut-CBCT's geometry at 30 views, for a volume of 501³, or scaled down to this `side`."""
    coarser = 501 / side
    geometry = uk.ConeBeamGeometry.circular(
        30,
        volume_shape=(side, side, side),
        voxel_size=0.1 * coarser,
        source_to_axis=66,
        source_to_detector=199,
        pixel_size=0.1496 * coarser,
        detector_shape=(round(972 / coarser), round(768 / coarser)),
    )
    return uk.ConeBeam(geometry, "triton")


def projector(device: str) -> None:
    side = SIDE[device]
    ct = walnut_scanner(side)
    box = uk.Box((side // 4, side // 8, side // 8), (8, side * 384 // 501, side * 384 // 501))
    x, y = torch.randn(1, 1, *ct.volume_shape), torch.randn(1, 1, *ct.geometry.projection_shape)
    cases: dict[str, Any] = {
        f"A, {side}³": (ct.A, x),
        f"Aᵀ, {side}³": (ct.A_adjoint, y),
        f"AᵀA, a box of 8×{box.shape[1]}²": (ct.restrict(box).A_adjoint_A, box.crop(x)),
    }
    ct.restrict(box).A_adjoint_A(box.crop(x))  # Numba compiles.
    print_table(["30 views of noise", "Difference", "GPU (ms)", "CPU (ms)"], [])
    for name, (apply, data) in cases.items():
        expected, on_cpu = timed(partial(apply, data), "cpu")
        call = partial(apply, data.to(device))
        gap = float((call().cpu() - expected).norm() / expected.norm())
        on_gpu = np.median([timed(call, device)[1] for _ in range(5)])
        print_row([name, f"{gap:.0e}", f"{1000 * on_gpu:.1f}", f"{1000 * on_cpu:.0f}"])
        if not gap < 1e-4:
            raise SystemExit("The projectors differ by more than rounding.")


def training(device: str) -> None:
    size, count = ("demo", 150) if device == "cuda" else ("smoke", 4)
    data = {"phantoms": 6, "generated": 0} if device == "cuda" else {}
    header = ["Start (dB)", "GPU (dB)", "CPU (dB)", "GPU (ms a step)", "CPU (ms a step)"]
    print_table([f"{count} steps in fp32", *header], [])
    torch.set_num_threads(min(4, torch.get_num_threads()))
    for preset in (f"{size}-cbct", f"{size}-mri"):
        runs = []
        for where in (device, "cpu"):
            with tempfile.TemporaryDirectory() as out:
                options: dict[str, Any] = {"steps": count, "precision": "fp32", "device": where}
                runs.append(uk.train(preset, data=data, out=out, **options))
        scores = [runs[1].metrics["start_psnr"], *(run.psnr for run in runs)]
        times = [f"{1000 * (run.seconds_per_step or 0):.0f}" for run in runs]
        print_row([preset, *(f"{score:.2f}" for score in scores), *times])
        if not np.ptp(np.array(scores[1:])) < ALIKE:
            raise SystemExit(f"The scores differ by more than {ALIKE} dB.")


def reconstruction(device: str) -> None:
    side, rng = SIDE[device], np.random.default_rng(0)
    ct = scanner((side, side, side), (side * 5 // 4, side * 3 // 2), 30)
    small = walnut((side // 3, side // 3, side // 3), rng).to(device)
    truth = F.interpolate(small[None, None], ct.volume_shape, mode="trilinear")
    scan = uk.Scan(add_noise(ct.A(truth), 0.01, rng).cpu(), ct)
    truth = truth.cpu()
    print_table([f"{side}³ from 30 views", "Seconds", "Allocated (GiB)", "PSNR (dB)"], [])
    scores = {}
    for method, name in (("fdk", "FDK"), ("cbct", "The shipped model"), ("auto", "No flags")):
        if device == "cuda":
            torch.cuda.reset_peak_memory_stats()
        result, seconds = timed(partial(uk.reconstruct, scan, method, device=device), device)
        x = result.x.cpu()
        peak = f"{torch.cuda.max_memory_allocated() / GIB:.1f}" if device == "cuda" else "–"
        scores[method] = float(10 * torch.log10(truth.max() ** 2 / (x - truth).square().mean()))
        print_row([name, f"{seconds:.1f}", peak, f"{scores[method]:.2f}"])
    if not min(scores["cbct"], scores["auto"]) > scores["fdk"]:
        raise SystemExit("A reconstruction is no better than FDK's.")
