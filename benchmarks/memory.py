"""The forecast against the paper's figures, and against one real step of the paper's CT model."""

import argparse
import tempfile
from typing import Any
from unittest.mock import patch

from _common import hardware, print_table
from _gpu_steps import real_step as step_on_random_data
from _training import ResidentPeak, new_trainer, prepared, resident

from unrollkit.operators.box import Box
from unrollkit.settings.resolve import resolve
from unrollkit.training.device import choose_device
from unrollkit.training.forecast import forecast
from unrollkit.training.memory import TensorMeter

GIB = 2**30
CT: dict[str, Any] = {"accumulation": 1, "approximation": False, "network.weights": None}
BLOCKS = {"padding": 8, "checkpointing": "block", "precision": "bf16"}
TILES = BLOCKS | {"checkpointing": "tiles", "tile": "8x112x112"}
#: The 3D rows of the paper's Tables 1 and 2, with the memory that it reports.
PUBLISHED: list[tuple[str, str, dict[str, Any], float]] = [
    ("CT unrolled, 8×384², batch 1", "paper-cbct", CT, 44.70),
    ("The same, accumulated over 4", "paper-cbct", {"network.weights": None}, 44.70),
    (
        "CT post-processing, 8×384²",
        "paper-cbct",
        CT | {"method": "postprocess", "batch_size": 4},
        67.5,
    ),
    ("MRI unrolled, 8×218×170", "paper-mri", {"patch": "full"}, 75.93),
    ("MRI unrolled, 8×128²", "paper-mri", {}, 37.02),
    (
        "MRI post-processing, 8×218×170",
        "paper-mri",
        {"method": "postprocess", "patch": "full"},
        17.85,
    ),
]


def forecasts() -> None:
    rows = []
    for name, preset, changes, published in PUBLISHED:
        settings = resolve(preset, changes)
        sizes = [forecast(settings.replace(**more)).total / GIB for more in ({}, BLOCKS, TILES)]
        rows.append((name, published, f"{sizes[0]:.1f}", *(f"{size:.2f}" for size in sizes[1:])))
    print_table(("Model", "Published (GB)", "Forecast (GiB)", "With blocks", "With tiles"), rows)


def real_step() -> None:
    """The volume is only as large as the patch, so that preparing it takes no time."""
    data = {"phantoms": 3, "shape": [8, 384, 384], "detector": [24, 768], "views": 30}
    quick = {"data": data, "network.weights": None, "fit.steps": 1}
    settings = resolve("paper-cbct", TILES | quick)
    if choose_device() == "cuda":
        *peaks, _ = step_on_random_data(settings, "cuda")
        row = [f"{size / GIB:.2f} GiB" for size in (forecast(settings).total, *peaks)]
        print_table(("Forecast", "Allocated VRAM", "Reserved VRAM"), [row])
        return
    with tempfile.TemporaryDirectory() as cache:
        samples = prepared(settings, cache)
        samples[0].term()
        before, trainer = resident(), new_trainer(settings, samples)
        # Step 0 has only tiny boxes. It makes Adam's moments, which every later step holds.
        tiny = [[(samples[0], Box((0, 0, 0), (8, 16, 16)))]] * settings.accumulation
        with patch.object(trainer, "_draw", return_value=tiny):
            trainer.step(0)
        meter = TensorMeter()
        with ResidentPeak() as process:
            loss = float(trainer.metered_step(1, meter))
    print(f"The step has {settings.accumulation} passes, and its loss is {loss:.3f}.\n")
    sizes = (forecast(settings).total, meter.peak, process.peak - before)
    print_table(
        ("Forecast", "Measured tensor peak", "Growth of resident memory"),
        [[f"{size / GIB:.2f} GiB" for size in sizes]],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real-step", action="store_true", help="run the step")
    flags = parser.parse_args()
    print(f"{hardware()}\n")
    real_step() if flags.real_step else forecasts()
