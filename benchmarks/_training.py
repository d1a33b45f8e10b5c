"""Real trainers and resident memory, for the benchmarks of the training step."""

import threading
from pathlib import Path
from types import TracebackType

import psutil
import torch

from unrollkit.data.catalog import catalog
from unrollkit.data.prepare import scan_specs
from unrollkit.data.sample import Sample
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.settings.run import Settings
from unrollkit.training.step import Trainer

#: The plain unrolled iteration, whose cost and error the benchmarks measure.
PLAIN = {
    "unroll_depth": 3, "ramp_cap": None, "step_size": 1.9, "non_negative": False, "flips": False,
    "loss": "mse", "optimiser": "adam", "lr": 3e-3, "average": 0, "inference.passes": 2,
    "network.channels": (16, 32, 48, 64), "network.sigma": 0.03, "network.sharpen": 1,
    "network.noise_input": False, "data.varied": False, "data.generated": 0,
    "tv_start.solver": "fista", "tv_start.strength": 0.5, "tv_start.iterations": 25,
}  # fmt: skip


def prepared(settings: Settings, cache: str, side: str = "train") -> list[Sample]:
    samples = [Sample(r) for r in scan_specs(settings, catalog(settings), Path(cache), side)]
    for sample in samples:
        sample.ensure("start")
        if side == "train":
            sample.ensure("residual")
    return samples


def new_trainer(settings: Settings, samples: list[Sample]) -> Trainer:
    torch.manual_seed(settings.seed)
    return Trainer(Denoiser(settings, samples[0].channels), samples)


def resident() -> int:
    return psutil.Process().memory_info().rss


class ResidentPeak:
    """The process's resident bytes before a block, and their peak, sampled every 10 ms."""

    def __enter__(self) -> "ResidentPeak":
        self.before = self.peak = resident()
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def _watch(self) -> None:
        while not self._done.wait(0.01):
            self.peak = max(self.peak, resident())

    def __exit__(
        self, kind: type | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._done.set()
        self._thread.join()
