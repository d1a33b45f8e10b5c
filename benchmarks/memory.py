"""The forecast against the paper's figures, and against one real step of the paper's CT model."""

import argparse
import tempfile
import time
from typing import Any

from _common import hardware, print_table
from _training import ResidentPeak, new_trainer, prepared, resident

from unrollkit.operators.box import Box
from unrollkit.settings.resolve import resolve
from unrollkit.training.forecast import forecast
from unrollkit.training.memory import TensorMeter

GIB = 2**30
CT: dict[str, Any] = {"accumulation": 1, "approximation": False, "network.weights": None}
BLOCKS = {"padding": 8, "checkpointing": "block", "precision": "bf16"}
TILES = BLOCKS | {"checkpointing": "tiles", "tile": "8x128x128"}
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


def real_step(full_passes: int) -> None:
    """The volume is only as large as the patch, so that preparing it takes no time."""
    data = {"phantoms": 3, "shape": [8, 384, 384], "detector": [24, 768], "views": 30}
    quick = {"data": data, "network.weights": None, "fit.steps": 1, "fit.batch_size": 1}
    settings = resolve("paper-cbct", TILES | quick)
    with tempfile.TemporaryDirectory() as cache:
        samples = prepared(settings, cache)
        samples[0].data_step()
        before, trainer = resident(), new_trainer(settings, samples)
        draw, small = trainer._draw, [(samples[0], Box((0, 0, 0), (8, 16, 16)))]
        # Step 0 has only tiny boxes. It makes Adam's moments, which every later step holds.
        tiny = (settings.accumulation, settings.accumulation - full_passes)
        trainer._draw = lambda index: [small] * tiny[index] + draw(index)[tiny[index] :]  # type: ignore[method-assign]
        trainer.step(0)
        meter, began = TensorMeter(), time.perf_counter()
        with ResidentPeak() as process:
            loss = float(trainer.metered_step(1, meter))
    print(f"The step took {time.perf_counter() - began:.0f} s, and its loss is {loss:.3f}.\n")
    sizes = (forecast(settings).total, meter.peak, process.peak - before)
    print_table(
        ("Passes at full size", "Forecast", "Measured tensor peak", "Growth of resident memory"),
        [(f"{full_passes} of {settings.accumulation}", *(f"{n / GIB:.2f} GiB" for n in sizes))],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--real-step", action="store_true", help="run the step")
    parser.add_argument(
        "--full-passes",
        type=int,
        default=4,
        choices=range(1, 5),
        help="of the step's four; the earlier ones take a tiny box, and leave as large a gradient",
    )
    flags = parser.parse_args()
    print(f"{hardware()}\n")
    real_step(flags.full_passes) if flags.real_step else forecasts()
