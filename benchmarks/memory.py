"""The forecast against the paper's figures, and against one real step of the paper's CT model."""

import argparse
import tempfile
import time
from typing import Any

from _common import hardware, print_table
from _training import ResidentPeak, new_trainer, prepared, resident

from unrollkit.settings.resolve import resolve
from unrollkit.training.forecast import forecast
from unrollkit.training.memory import TensorMeter

GIB = 2**30
CT: dict[str, Any] = {"accumulation": 1, "approximation": False, "network.weights": None}
SAVING = {"padding": 8, "checkpointing": "block", "precision": "bf16"}
#: The 3D rows of the paper's Tables 1 and 2, with the memory that it reports.
PUBLISHED: list[tuple[str, str, dict[str, Any], float]] = [
    ("CT unrolled, 8×384², batch 1", "paper-cbct", CT, 44.70),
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
        plain, saving = (forecast(s).total / GIB for s in (settings, settings.replace(**SAVING)))
        rows.append(
            (name, published, f"{plain:.1f}", f"{plain / published - 1:+.0%}", f"{saving:.2f}")
        )
    print_table(("Model", "Published", "Forecast (GiB)", "Difference", "With the savings"), rows)


def real_step() -> None:
    """The volume is only as large as the patch: the step's tensors do not depend on it."""
    data = {"phantoms": 3, "shape": [8, 384, 384], "detector": [24, 768], "views": 30}
    settings = resolve("paper-cbct", CT | SAVING | {"data": data})
    with tempfile.TemporaryDirectory() as cache:
        samples = prepared(settings, cache)
        before = resident()
        trainer = new_trainer(settings, samples)
        # A step on a tiny patch makes Adam's moments, which every step but the first holds.
        trainer.settings = settings.replace(patch="8x16x16")
        trainer.step(0)
        trainer.settings, meter, began = settings, TensorMeter(), time.perf_counter()
        with ResidentPeak() as process:
            loss = float(trainer.metered_step(1, meter))
    sizes = (forecast(settings).total, meter.peak, process.peak - before)
    print_table(
        ("Forecast (GiB)", "Tensor peak (GiB)", "Resident growth (GiB)", "Seconds", "Loss"),
        [(*(f"{n / GIB:.2f}" for n in sizes), f"{time.perf_counter() - began:.0f}", f"{loss:.3f}")],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real-step", action="store_true", help="run the step; takes minutes")
    real = parser.parse_args().real_step
    print(f"{hardware()}\n")
    (real_step if real else forecasts)()
