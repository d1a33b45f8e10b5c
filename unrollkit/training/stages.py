"""Staged training: between two stages, a pass takes every training scan one stage further."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from skimage.measure import block_reduce
from torch import Tensor, nn

from unrollkit.core.data_term import DataTerm
from unrollkit.data.sample import Sample
from unrollkit.files import atomic_path
from unrollkit.operators.box import Box
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.inference import guide_of, through_stage
from unrollkit.training.checkpoint import ESTIMATES

Weights = dict[str, Tensor]
#: The side of the blocks of voxels whose error is kept in memory.
_BLOCK = 4


@dataclass
class StagedScan:
    """A training scan whose `pair` is its estimate z and the data step's x − z, on disk."""

    sample: Sample
    path: Path

    def __post_init__(self) -> None:
        self.known, self.scale, self.noise = self.sample.known, self.sample.scale, self.sample.noise
        self._squares: np.ndarray | None = None

    def use(self, path: Path) -> None:
        self.path, target = path, self.sample.load("target")
        z = self.load("pair", Box((0, 0, 0), self.sample.volume_shape))[:, : target.shape[1]]
        squares = ((z - target) / self.scale).square().sum(1).numpy()[0]
        self._squares = block_reduce(squares, _BLOCK)

    def error(self, box: Box) -> float:
        """In proportion to the root mean square of z's error in the box, once there is a z."""
        blocks = tuple(slice(part.start // _BLOCK, -(-part.stop // _BLOCK)) for part in box.slices)
        return 0.0 if self._squares is None else float(self._squares[blocks].mean()) ** 0.5

    def load(self, name: str, box: Box) -> Tensor:
        if name != "pair":
            return self.sample.load(name, box)
        return torch.from_numpy(np.array(box.crop(np.load(self.path, mmap_mode="r"))))

    def term(self) -> DataTerm:
        return self.sample.term()


class Stages:
    """The weights of the finished stages, which stay on the CPU, and the scans' estimates.

    A scan keeps one pair. Its file is named after the weights that made it, so a training that
    resumes from any checkpoint uses it if it fits, and otherwise makes it again.
    """

    def __init__(
        self, denoiser: Denoiser, samples: Sequence[Sample], folder: Path, finished: list[Weights]
    ) -> None:
        self.denoiser, self.folder, self.finished = denoiser, folder / ESTIMATES, finished
        self.scans = [StagedScan(sample, self.folder) for sample in samples]

    def finish(self) -> None:
        """Keep the network's present weights as a stage. The next one goes on from them."""
        weights = self.denoiser.network.state_dict()
        self.finished.append({name: weight.cpu().clone() for name, weight in weights.items()})

    def model(self) -> Denoiser:
        """The finished stages, and then the one in training."""
        own = self.denoiser
        return own.of_stages([*map(self._network, self.finished), own.network])

    def advance(self, tick: Callable[[], None]) -> None:
        """Take each scan through all finished stages. `tick` is called often, and may raise."""
        names = self._names()
        for index, scan in enumerate(self.scans):
            paths = [self.folder / f"{index}.{name}.npy" for name in names]
            if not paths[-1].exists():
                pair = self._pair(scan.sample, paths, tick).cpu().numpy()
                with atomic_path(paths[-1]) as temporary:
                    np.save(temporary, pair)
            scan.use(paths[-1])
            for outdated in set(self.folder.glob(f"{index}.*.npy")) - {scan.path}:
                outdated.unlink()
            tick()

    @torch.no_grad()
    def _pair(self, sample: Sample, paths: list[Path], tick: Callable[[], None]) -> Tensor:
        problem, settings = sample.problem(), self.denoiser.settings
        done = max((k for k, path in enumerate(paths) if path.exists()), default=0)
        if paths[done].exists():
            z, towards = torch.from_numpy(np.load(paths[done])).to(problem.y.device).chunk(2, 1)
        else:
            z, towards = problem.start, guide_of(settings, problem, problem.start)
        for stage in range(done, len(self.finished)):
            network = self._network(self.finished[stage]).eval()
            z = through_stage(self.denoiser, network, stage, problem, (z, towards), tick)
            towards = guide_of(settings, problem, z)
        return torch.cat([z, towards], 1)

    def _network(self, weights: Weights) -> nn.Module:
        network = copy.deepcopy(self.denoiser.network)
        network.load_state_dict(weights)
        return network

    def _names(self) -> list[str]:
        """For the start and for each finished stage, a digest of all the weights up to it."""
        running, names = hashlib.sha256(), ["start"]
        for weights in self.finished:
            for weight in weights.values():
                running.update(weight.reshape(-1).view(torch.uint8).numpy().data)
            names.append(running.hexdigest()[:12])
        return names
