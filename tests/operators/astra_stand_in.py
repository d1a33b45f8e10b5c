"""A stand-in for ASTRA's CUDA kernels, on the CPU. The real ASTRA holds the geometry and the data.

It follows ASTRA 2.5's source. It projects by rays and back-projects by voxels, so the pair is not
matched. A call zeroes its output and then allocates a copy of its input, outside torch's pool.
If that fails, a composite call raises and a direct call does not.
"""

from functools import cache

import numpy as np
import torch
from scipy.sparse import coo_array, vstack

from tests.operators.cone_scenes import rays


def read_back(astra, projector):
    """From ASTRA: vectors, detector shape, and the volume counts and corners as (x, y, z)."""
    views = astra.projector3d.projection_geometry(projector)
    volume = astra.projector3d.volume_geometry(projector)
    window = volume.get("option") or volume["options"]
    return (
        np.asarray(views["Vectors"]),
        (views["DetectorRowCount"], views["DetectorColCount"]),
        np.array([volume[f"Grid{axis}Count"] for axis in ("Col", "Row", "Slice")]),
        *(np.array([window[f"Window{end}{axis}"] for axis in "XYZ"]) for end in ("Min", "Max")),
    )


def _sampling(outputs, count, points, weights, shape):
    """The matrix that adds weighted samples at `points`, (n, 3), of an array to `outputs`.

    As in a CUDA texture, the fractions have 8 bits and there are zeros outside.
    """
    near = ((points > -1) & (points < shape)).all(1)
    outputs, points, weights = outputs[near], points[near], weights[near]
    cell, fraction = np.divmod(np.round(points * 256) / 256, 1)
    parts = []
    for corner in np.ndindex(2, 2, 2):
        index = cell.astype(int) + corner
        share = weights * np.where(corner, fraction, 1 - fraction).prod(1)
        used = ((index >= 0) & (index < shape)).all(1) & (share > 0)
        parts.append((share[used], outputs[used], np.ravel_multi_index(index[used].T, shape)))
    values, *where = map(np.concatenate, zip(*parts, strict=True))
    return coo_array((values, where), shape=(count, np.prod(shape))).tocsr()


def _by_rays(vectors, detector, counts, low, voxel):
    """Each view steps through the planes across the dominant axis of its central ray."""
    sources, directions = rays(vectors, detector)
    blocks = []
    for view, source in enumerate(sources[:, 0]):
        axis = np.abs(vectors[view, 3:6] - source).argmax()
        start, step = (source - low) / voxel - 0.5, directions[:, view].reshape(-1, 1, 3)
        t = (np.arange(counts[axis]) - start[axis]) / step[..., axis]
        points = (start + t[..., None] * step).reshape(-1, 3)[:, ::-1]
        ray = np.repeat(np.arange(len(step)), counts[axis])
        lengths = voxel / np.abs(step[ray, 0, axis])
        blocks.append(_sampling(ray, len(step), points, lengths, counts[::-1]))
    order = np.arange(directions[..., 0].size).reshape(-1, *detector).swapaxes(0, 1)
    return vstack(blocks).tocsr()[order.ravel()]


def _by_voxels(vectors, detector, counts, low, voxel):
    """Each voxel reads the detector at its centre's shadow, weighted by the density of the rays."""
    centres = (low + (np.indices(counts).T + 0.5) * voxel).reshape(-1, 3)
    shape, voxels, total = (detector[0], len(vectors), detector[1]), np.arange(len(centres)), 0
    for view, (source, centre, u, v) in enumerate(vectors.reshape(-1, 4, 3)):
        row, col, w = ((centres - source) @ np.linalg.inv([v, u, centre - source])).T
        points = [row / w + (detector[0] - 1) / 2, 0 * w + view, col / w + (detector[1] - 1) / 2]
        density = voxel**3 / (w**2 * np.linalg.norm(np.cross(u, v)))
        total = total + _sampling(voxels, len(voxels), np.transpose(points), density, shape)
    return total


@cache
def _matrix(transpose, vectors, detector, counts, low, voxel):
    build = _by_voxels if transpose else _by_rays
    return build(np.array(vectors), detector, np.array(counts), np.array(low), voxel)


class StandIn:
    """`free` is the GPU's free bytes, and `cached` those that torch would give back."""

    def __init__(self, astra, monkeypatch):
        self.astra, self.free, self.cached = astra, float("inf"), 0
        monkeypatch.setattr(astra, "use_cuda", lambda: True)
        monkeypatch.setattr(torch.cuda, "empty_cache", self._empty_cache)
        for name, transpose in (("FP", False), ("BP", True)):

            def direct(projector, data, *, out, transpose=transpose):
                self._run(projector, data.numpy(), out.numpy(), transpose)
                return out

            def composite(projector, volumes, projections, transpose=transpose, name=name):
                pair = [astra.data3d.get_shared(ids[0]) for ids in (volumes, projections)]
                if not self._run(projector, *(pair[::-1] if transpose else pair), transpose):
                    raise astra.log.AstraError(f"Failed to perform {name}")

            monkeypatch.setattr(astra.projector3d, f"direct_{name}", direct)
            monkeypatch.setattr(astra.experimental, f"do_composite_{name}", composite)

    def matrix(self, projector, transpose):
        vectors, detector, counts, low, high = read_back(self.astra, projector)
        grid = tuple(counts), tuple(low), (high - low)[0] / counts[0]
        return _matrix(transpose, tuple(map(tuple, vectors)), detector, *grid)

    def _empty_cache(self):
        self.free, self.cached = self.free + self.cached, 0

    def _run(self, projector, data, out, transpose):
        out[...] = 0
        if data.nbytes > self.free:
            return False
        out[...] = (self.matrix(projector, transpose) @ data.ravel()).reshape(out.shape)
        return True
