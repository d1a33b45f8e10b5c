"""Preparation, 20 training steps and the two-pass reconstruction at 501³, with the demo network."""

import argparse
import resource
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager

from _common import hardware, print_table
from _training import ResidentPeak, new_trainer, prepared

from unrollkit.config import parse_overrides, resolve
from unrollkit.models._inference import passes
from unrollkit.training._metrics import as_image, score

SETTINGS = {
    "data": {"phantoms": 3, "shape": [501] * 3, "detector": [972, 768], "views": 30},
    "data.oversampling": 1,
    "start": "fdk",
    "filtered": False,
    "patch": "8x128x128",
    "steps": 20,
    "inference.overlap": 0,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    settings = resolve("demo-cbct", SETTINGS | parse_overrides(parser.parse_args().set))
    rows = []

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        began = time.perf_counter()
        with ResidentPeak() as process:
            yield
        rows.append((name, f"{time.perf_counter() - began:.0f}", f"{process.peak / 2**30:.1f}"))
        print(*rows[-1], flush=True)

    with tempfile.TemporaryDirectory() as cache:
        with stage("Prepare a training scan, with the operator's norm"):
            training = prepared(settings, cache)
        with stage("Prepare a test scan"):
            (test,) = prepared(settings, cache, "test")
        with stage(f"{settings.steps} training steps"):
            trainer = new_trainer(settings, training)
            for step in range(settings.steps):
                trainer.step(step)
        estimates = passes(trainer.denoiser, test.problem())
        for name in ("First pass", "Second pass"):
            with stage(name):
                volume = next(estimates)
        with stage("Score the start and the result"):
            truth = as_image(test.read("reference"))
            psnr = [score(as_image(x), truth, "paper_ct")[0] for x in (test.read("start"), volume)]
    print(f"\n{hardware()}\n")
    print_table(("Stage", "Seconds", "Resident peak (GiB)"), rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"\nThe kernel's count of the peak: {peak:.1f} GiB. PSNR {psnr[0]:.1f} → {psnr[1]:.1f} dB."
    )


if __name__ == "__main__":
    main()
