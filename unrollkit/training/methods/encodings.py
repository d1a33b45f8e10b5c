"""The INR's learned features at points of the cube [-1, 1]³, given as (x, y, z)."""

import itertools

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

_PRIMES = (1, 2_654_435_761, 805_459_861)


class DenseGrid(nn.Module):
    """Trilinear interpolation between `vertices`³ feature vectors."""

    def __init__(self, vertices: int, features: int) -> None:
        super().__init__()
        self.grid = nn.Parameter(torch.empty(1, features, *[vertices] * 3).uniform_(-1e-4, 1e-4))

    def forward(self, points: Tensor) -> Tensor:
        sampled = F.grid_sample(self.grid, points[None, None, None], align_corners=True)
        return sampled[0, :, 0, 0].T

    def on_voxels(self, shape: tuple[int, ...]) -> Tensor:
        """The features of a whole volume, one row per voxel; much faster than `forward`."""
        features = F.interpolate(self.grid, size=shape, mode="trilinear", align_corners=True)
        return features[0].flatten(1).T


class HashedGrid(nn.Module):
    """A grid whose vertices share the rows of a smaller table through a spatial hash."""

    def __init__(self, vertices: int, features: int, table_size: int) -> None:
        super().__init__()
        self.cells = vertices - 1
        self.table = nn.Parameter(torch.empty(table_size, features).uniform_(-1e-4, 1e-4))

    def forward(self, points: Tensor) -> Tensor:
        position = (points + 1) / 2 * self.cells
        low, fraction = position.floor().long(), position - position.floor()
        features = points.new_zeros(len(points), self.table.shape[1])
        for corner in itertools.product((0, 1), repeat=3):
            offset = low.new_tensor(corner)
            x, y, z = ((low + offset) * low.new_tensor(_PRIMES)).unbind(1)
            share = torch.where(offset > 0, fraction, 1 - fraction).prod(1, keepdim=True)
            features = features + share * F.embedding((x ^ y ^ z) % len(self.table), self.table)
        return features


class HashGrid(nn.Module):
    """Müller et al.'s multiresolution encoding. Levels that fit in the table need no hash."""

    def __init__(self, levels: int, base: int, finest: int, features: int, table: int) -> None:
        super().__init__()
        sizes = [round(cells) + 1 for cells in np.geomspace(finest, base, levels)]
        self.levels = nn.ModuleList(
            DenseGrid(n, features) if n**3 <= table else HashedGrid(n, features, table)
            for n in sizes
        )

    def forward(self, points: Tensor) -> Tensor:
        return torch.cat([level(points) for level in self.levels], dim=1)
