"""Feldkamp-Davis-Kress reconstruction for per-view vectors.

    x(r) = Σ_views (D / depth(r)²) · (ramp ∗ (weight · y))(pixel of r)

D and depth are the distances from the source to the detector and to r along the detector's
normal, and the weight of a ray comes from the orbit. It is linear in y unless the object overhangs
the detector.
"""

import math
from functools import partial

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn import functional

from unrollkit.errors import Unavailable
from unrollkit.operators.arrays import has_values
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.orbit import Orbit, upright
from unrollkit.operators.cone_beam.overhang import Overhang, find_overhang
from unrollkit.operators.cone_beam.ramp import ramp
from unrollkit.operators.cone_beam.silhouette import Silhouettes
from unrollkit.operators.threads import run_in_parts

_VIEWS_AT_ONCE = 8
_VOXELS_AT_ONCE = 2**24
#: The degrees that an arc may lack, as scanners round theirs.
_SLACK = 5


def fdk(geometry: ConeBeamGeometry, y: Tensor, any_arc: bool) -> Tensor:
    """(B, 1, rows, views, cols) line integrals -> (B, 1, nz, ny, nx), in their unit per length."""
    geometry, y = upright(geometry, y)  # the filter must run across the rotation axis
    orbit = Orbit(geometry)
    if flaw := orbit.flaw():
        raise Unavailable(f"{flaw}. FDK is wrong there: use TV for this scan.")
    arc, needed = np.degrees([orbit.arc, np.pi + orbit.fan])
    if arc < needed - _SLACK and not any_arc:
        raise Unavailable(
            f"The views cover {arc:.0f}°, and FDK needs 180° plus the fan angle, here "
            f"{needed:.0f}°. Use TV for this scan. As a first estimate, take fdk(y, any_arc=True)."
        )
    scans = y[:, 0] if has_values(y) else ()
    overhangs = [find_overhang(Silhouettes(geometry, scan), orbit) for scan in scans]
    if not any(overhangs):
        return _reconstruct(geometry, orbit, y, None)
    parts = zip(y.split(1), overhangs, strict=True)
    return torch.cat([_reconstruct(geometry, orbit, *part) for part in parts])


def _reconstruct(
    geometry: ConeBeamGeometry, orbit: Orbit, y: Tensor, overhang: Overhang | None
) -> Tensor:
    # The ramp's negative tails reach past the detector, and voxels seen there need them.
    cols = geometry.detector_shape[1]
    low, high = geometry.shadow(Box((0, 0, 0), geometry.volume_shape))
    margin = math.ceil(np.clip(max(-low[:, 1].min(), high[:, 1].max() + 1 - cols), 0, cols))
    margin = max(margin, overhang.width if overhang else 0)
    matrices = geometry.projection_matrices()
    matrices[:, 1] += margin * matrices[:, 2]

    x = y.new_zeros((len(y), 1, *geometry.volume_shape))
    on_cpu = y.is_cpu and has_values(x) and not (y.requires_grad and torch.is_grad_enabled())
    backproject = _backproject_with_numba if on_cpu else _backproject_with_torch
    with torch.autocast("cuda" if y.is_cuda else "cpu", enabled=False):
        for start in range(0, geometry.views, _VIEWS_AT_ONCE):
            views = range(start, min(start + _VIEWS_AT_ONCE, geometry.views))
            images = [_filter(y, geometry, orbit, view, margin, overhang) for view in views]
            backproject(x, torch.cat(images, dim=1), matrices[start : views.stop])
    return x


def _filter(
    y: Tensor,
    geometry: ConeBeamGeometry,
    orbit: Orbit,
    view: int,
    margin: int,
    overhang: Overhang | None,
) -> Tensor:
    """Weight and filter one view, giving (B, 1, rows, cols) with `margin` more columns a side."""
    image = y[:, :, :, view]
    if overhang:
        image, margin = overhang.extend(image), margin - overhang.width
    source, centre, u, v = geometry.vectors[view].reshape(4, 3)
    row, col = (np.arange(n) - (n - 1) / 2 for n in image.shape[2:])
    rays = (centre - source + row[:, None, None] * v) + col[:, None] * u
    rays /= np.sqrt(np.einsum("rci,rci->rc", rays, rays))[..., None]
    normal = np.cross(u, v) / np.linalg.norm(np.cross(u, v))
    distance = abs((centre - source) @ normal)
    across = np.cross(orbit.axis, normal)
    pitch = abs(u @ across) / np.linalg.norm(across)
    weights = orbit.weights(view, rays, bool(overhang and overhang.half_fan))
    weights = (weights / (distance * pitch)).astype(np.float32)
    image = functional.pad(image * torch.tensor(weights, device=image.device), (margin, margin))

    footprint = geometry.voxel_size * distance / np.linalg.norm(orbit.inward[view])
    image = _average(ramp(image), footprint / np.linalg.norm(u))
    return _average(image.mT, footprint / np.linalg.norm(v)).mT


def _average(image: Tensor, width: float) -> Tensor:
    """A moving average over `width` pixels of the last axis, so that a voxel uses all it covers."""
    reach = math.ceil((width - 1) / 2 - 1e-6)
    if reach < 1:
        return image
    padded = functional.pad(image, (reach, reach, 0, 0), mode="replicate")
    total = torch.zeros_like(image)
    for lag in range(2 * reach + 1):
        share = min(1.0, (width + 1) / 2 - abs(lag - reach)) / width
        total.add_(padded[..., lag : lag + image.shape[-1]], alpha=share)
    return total


def _backproject_with_torch(x: Tensor, images: Tensor, matrices: np.ndarray) -> None:
    """x += Σ image(pixel) / w² for images (B, views, rows, cols), on any device."""
    nz, ny, nx = x.shape[2:]
    rows, cols = images.shape[2:]
    to_grid = np.array([[0, 2 / cols, 1 / cols - 1], [2 / rows, 0, 1 / rows - 1], [0, 0, 1]])
    k, j, i = (torch.arange(n, dtype=x.dtype, device=x.device) for n in (nz, ny, nx))
    slices = max(1, _VOXELS_AT_ONCE // (ny * nx))
    for view, matrix in enumerate(to_grid @ matrices):
        for start in range(0, nz, slices):
            slab = slice(start, start + slices)
            col, row, w = (
                a * k[slab, None, None] + (b * j[:, None] + c * i + d)
                for a, b, c, d in matrix.tolist()
            )
            inverse = torch.where(w > 1e-6, 1 / w, 0)
            grid = torch.stack([col * inverse, row * inverse], dim=-1).reshape(1, -1, nx, 2)
            values = functional.grid_sample(images[None, :, view], grid, align_corners=False)
            x[:, :, slab] += values.reshape(len(x), 1, -1, ny, nx) * inverse**2


def _backproject_with_numba(x: Tensor, images: Tensor, matrices: np.ndarray) -> None:
    """The same sum, several times faster on a CPU, and not differentiable."""
    bordered = functional.pad(images.detach(), (1, 2, 1, 2)).contiguous().numpy()
    shifted = (matrices + np.array([1, 1, 0])[:, None] * matrices[:, 2:]).astype(np.float32)
    for volume, views in zip(x.numpy()[:, 0], bordered, strict=True):
        work = partial(_add_slices, volume, views.reshape(len(views), -1), views.shape[1:], shifted)
        run_in_parts(work, len(volume), volume.size * len(views), longest=16)


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _add_slices(
    volume: np.ndarray,
    images: np.ndarray,
    shape: tuple[int, int],
    matrices: np.ndarray,
    slices: tuple[int, int],
) -> None:
    """`images` are flat, with a border of zeros on which the voxels that they miss land."""
    _, ny, nx = volume.shape
    zero, last_row, last_col = np.float32(0), np.float32(shape[0] - 2), np.float32(shape[1] - 2)
    right, below = np.uintp(1), np.uintp(shape[1])
    pixels, parts = np.empty(nx, np.uint32), np.empty((3, nx), np.float32)
    for z in range(slices[0], slices[1]):
        for view in range(len(images)):
            m, image = matrices[view], images[view]
            for y in range(ny):
                row0 = np.float32(m[0, 0] * z + m[0, 1] * y + m[0, 3])
                col0 = np.float32(m[1, 0] * z + m[1, 1] * y + m[1, 3])
                w0 = np.float32(m[2, 0] * z + m[2, 1] * y + m[2, 3])
                row1, col1, w1 = m[0, 2], m[1, 2], m[2, 2]
                for x in range(nx):  # apart from the look-ups below, so that it vectorises
                    t = np.float32(np.int32(x))
                    w = w0 + w1 * t
                    inverse = np.float32(1) / w if w > np.float32(1e-6) else zero
                    row = min(max((row0 + row1 * t) * inverse, zero), last_row)
                    col = min(max((col0 + col1 * t) * inverse, zero), last_col)
                    pixels[x] = np.int32(row) * np.int32(shape[1]) + np.int32(col)
                    parts[0, x] = row - np.floor(row)
                    parts[1, x] = col - np.floor(col)
                    parts[2, x] = inverse * inverse
                for x in range(nx):
                    at = np.uintp(pixels[x])
                    near = image[at] + parts[1, x] * (image[at + right] - image[at])
                    at += below
                    far = image[at] + parts[1, x] * (image[at + right] - image[at])
                    volume[z, y, x] += parts[2, x] * (near + parts[0, x] * (far - near))
