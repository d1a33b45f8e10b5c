"""Preparation, 20 training steps and the two-pass reconstruction at the size of Walnut-CBCT.

The scans are phantoms, written in that data set's layout and geometry and read back as it is.
"""

import argparse
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch.nn.functional as F
from _common import hardware, print_table
from _training import PLAIN, ResidentPeak, new_trainer

from unrollkit.data.catalog import catalog
from unrollkit.data.phantoms import walnut
from unrollkit.data.prepare import scan_specs
from unrollkit.data.sample import Sample
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.reconstruct.inference import passes
from unrollkit.reconstruct.tv import Tv, least_squares
from unrollkit.settings.resolve import from_flat, parse_overrides
from unrollkit.training.forecast import forecast
from unrollkit.training.metrics import score

VIEWS = 30
SETTINGS = PLAIN | {"data.views": VIEWS, "start": "fdk", "patch": "8x128x128", "steps": 20}
DARK, FLAT = 1000, 40_000


def write_walnuts(folder: Path, shrink: int) -> None:
    """Three nuts of about 30 mm, so that each side of the split has one."""
    side = 500 // shrink + 1
    geometry = ConeBeamGeometry.circular(
        VIEWS,
        volume_shape=(side, side, side),
        voxel_size=50 / (side - 1),
        source_to_axis=66.0,
        source_to_detector=199.0,
        pixel_size=0.1496 * shrink,
        detector_shape=(972 // shrink, 768 // shrink),
    )
    margin = side * 3 // 20
    for number in (1, 2, 3):
        rng, inner = np.random.default_rng(number), side - 2 * margin
        truth = F.pad(walnut((inner, inner, inner), rng), (margin,) * 6)
        views = ConeBeam(geometry).A(truth[None, None])[0, 0].transpose(0, 1).numpy()
        counts = {
            f"scan_{index:06}": rng.poisson((FLAT - DARK) * np.exp(-views[-index % VIEWS])) + DARK
            for index in range(VIEWS + 1)
        }
        levels = {"di000000": DARK, "io000000": FLAT, "io000001": FLAT}
        counts |= {name: np.full(views.shape[1:], level) for name, level in levels.items()}
        orbit = folder / f"Walnut{number}/Projections/tubeV2"
        slices = folder / f"Walnut{number}/Reconstructions"
        orbit.mkdir(parents=True)
        slices.mkdir()
        np.savetxt(orbit / "scan_geom_corrected.geom", geometry.vectors[[*range(VIEWS), 0]])
        for name, image in counts.items():
            tifffile.imwrite(orbit / f"{name}.tif", image.T[::-1].astype(np.uint16))
        for index, plane in enumerate(truth.numpy()):
            tifffile.imwrite(slices / f"full_AGD_50_{index:06}.tiff", plane)


def train_and_reconstruct(training: Sample, test: Sample, stage: Callable[..., Any]) -> list[str]:
    settings = training.settings
    with stage("The training scan's residual"):
        training.ensure("residual")
    with stage(f"{settings.steps} training steps"):
        trainer = new_trainer(settings, [training])
        for step in range(settings.steps):
            trainer.step(step)
    estimates = passes(trainer.denoiser, test.problem(), 2)
    volumes = [test.read("start")]
    for name in ("First pass", "Second pass"):
        with stage(name):
            volumes.append(next(estimates))
    with stage("Score the start and both passes"):
        truth = test.read("reference")[0, 0].numpy()
        scores = [score(x[0, 0].numpy(), truth, settings.protocol)[0] for x in volumes]

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    tensors, expected = trainer.meter_peak().peak, forecast(settings).total
    return [
        f"The kernel's count of the resident peak before the iterative starts: {peak:.1f} GiB.",
        f"PSNR of the start and both passes: {', '.join(f'{s:.2f}' for s in scores)} dB.",
        f"Training's tensor peak: {tensors / 2**20:.1f} MiB, forecast {expected / 2**20:.1f}.",
    ]


def measure(folder: Path, overrides: dict[str, object], starts_only: bool) -> None:
    settings = from_flat(SETTINGS | overrides | {"data.path": folder / "data"})
    rows = []

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        began = time.perf_counter()
        with ResidentPeak() as process:
            yield
        rows.append((name, f"{time.perf_counter() - began:.0f}", f"{process.peak / 2**30:.1f}"))
        print(*rows[-1], flush=True)

    with stage("Read two scans into the cache"):
        found = catalog(settings)
        training, test = (
            Sample(scan_specs(settings, found, folder / "cache", side)[0])
            for side in ("train", "test")
        )
        for sample in (training, test):
            sample.ensure("scans")
    with stage("Their starts"):
        for sample in (training, test):
            sample.ensure("start")
    with stage("The operator's norm"):
        training.term()
    lines = [] if starts_only else train_and_reconstruct(training, test, stage)
    y, data = test.read("y"), test.term()
    with stage("Two iterations of the least-squares start"):
        x = least_squares(data, y, 2)
    with stage("Two iterations of the TV start"):
        Tv(data, y, start=x).solve(1e-4, 2)

    print(f"\n{hardware()}\n")
    print_table(("Stage", "Seconds", "Resident peak (GiB)"), rows)
    print("", *lines, sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--shrink", type=int, default=1, help="divide every side by this")
    parser.add_argument("--starts-only", action="store_true", help="skip training and the passes")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        # In another process, so that making the phantoms is no part of this one's peak.
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            pool.submit(write_walnuts, Path(folder) / "data", args.shrink).result()
        measure(Path(folder), parse_overrides(args.set), args.starts_only)


if __name__ == "__main__":
    main()
