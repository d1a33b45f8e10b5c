"""Memory and time of the paper's models at the patch sizes of its appendix C, on random data."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from _common import print_row, print_table

from unrollkit.data.catalog import catalog
from unrollkit.operators.box import Box
from unrollkit.operators.kept import release_constants
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.settings.resolve import resolve
from unrollkit.settings.run import Settings
from unrollkit.training.forecast import BlankScan, forecast
from unrollkit.training.step import Trainer

GIB = 2**30
OURS = {"padding": 8, "precision": "bf16"}
VARIANTS: dict[str, dict[str, Any]] = {
    "the paper's": {},
    "bf16, padding 8": OURS,
    "and tiles": OURS | {"checkpointing": "tiles", "tile": "8x128x128"},
}
#: The preset, the patch, other settings, and the paper's GB and seconds a pass where it has them.
MODELS: list[tuple[str, str, dict[str, Any], str]] = [
    ("paper-cbct", "384x384", {"batch_size": 4, "accumulation": 1}, "15.17, 2.56"),
    ("paper-cbct", "8x128x128", {}, ""),
    ("paper-cbct", "8x256x256", {}, ""),
    ("paper-cbct", "8x320x320", {}, ""),
    ("paper-cbct", "8x384x384", {}, "44.70, 1.21"),
    ("paper-cbct", "8x384x384", {"approximation": False}, "44.70, 1.65"),
    ("paper-mri", "218x170", {}, "15.04, 0.19"),
    ("paper-mri", "8x64x64", {}, ""),
    ("paper-mri", "8x128x128", {}, "37.02, 1.10"),
    ("paper-mri", "8x160x160", {}, ""),
    ("paper-mri", "8x218x170", {}, "75.93, 2.16"),
]
TINY = {"network.channels": [4, 4, 8, 8], "network.blocks": 1, "unroll_depth": 1}
TINY |= {"data.shape": [8, 16, 16], "data.detector": [12, 24], "data.centre_radius": 3}


class RandomScan(BlankScan):
    """A GPU computes faster on zeros than on data."""

    def load(self, name: str, box: Box) -> torch.Tensor:
        return torch.rand((1, self.channels, *box.shape))


def real_step(settings: Settings, device: str) -> tuple[int, int, float]:
    """The peaks of allocated and reserved bytes, and the seconds of a pass in the third step."""
    item = catalog(settings).side("train")[0]
    samplings = settings.modality_impl.samplings(settings).values()
    scans = [RandomScan(settings, item, amount) for amount in samplings]
    if device == "cuda":
        release_constants()
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
    with torch.device(device):
        denoiser = Denoiser(settings, item.channels)
    trainer = Trainer(denoiser, scans)
    for index in range(3):
        began = time.perf_counter()
        if not trainer.step(index).isfinite():
            raise SystemExit("The loss is not finite.")
    seconds = (time.perf_counter() - began) / settings.accumulation
    if device == "cpu":
        return (peak := trainer.meter_peak().peak), peak, seconds
    return torch.cuda.max_memory_allocated(), torch.cuda.max_memory_reserved(), seconds


def _cases(device: str) -> list[tuple[list[str], Settings, str]]:
    cases = []
    for preset, patch, changes, published in MODELS if device == "cuda" else MODELS[4::4]:
        label = f"{preset[6:].replace('cbct', 'ct').upper()}, {patch.replace('x', '×')}"
        label += ", exact AᵀA" * ("approximation" in changes)
        fixed: dict[str, Any] = {
            "patch": patch,
            "network.weights": None,
            "operator.backend": "auto",
        }
        fixed |= TINY | {"patch": "8x16x16"} if device == "cpu" else {}
        for variant, savings in VARIANTS.items():
            if "tile" not in savings or published and patch.count("x") == 2:
                settings = resolve(preset, fixed | changes | savings | {"device": device})
                cases.append(([label, variant], settings, "" if savings else published))
    return cases


def _forecast_bytes(settings: Settings) -> int:
    return forecast(settings).total


def steps(device: str) -> None:
    cases, failures = _cases(device), 0
    memory = ["Allocated (GiB)", "Reserved (GiB)", "Forecast (GiB)", "Its error"]
    print_table(["Model", "Settings", *memory, "Seconds a pass", "The paper's GB, s"], [])
    workers = max(1, (os.cpu_count() or 1) // 4)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        forecasts = pool.map(_forecast_bytes, [settings for _, settings, _ in cases])
        for labels, settings, published in cases:
            try:
                allocated, reserved, seconds = real_step(settings, device)
            except torch.OutOfMemoryError:
                row = ["out of memory", "", f"{next(forecasts) / GIB:.2f}", "", ""]
            except RuntimeError as error:
                row, failures = [f"FAILED: {error}", "", str(next(forecasts)), "", ""], failures + 1
            else:
                expected = next(forecasts)
                sizes = [f"{size / GIB:.2f}" for size in (allocated, reserved, expected)]
                row = [*sizes, f"{expected / allocated - 1:+.0%}", f"{seconds:.3f}"]
            print_row([*labels, *row, published])
    if failures:
        raise SystemExit(f"{failures} of the models failed.")
