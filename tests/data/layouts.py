"""Small data sets in the Walnut-CBCT and Calgary-Campinas layouts.

They are written from the formats' descriptions and closed forms alone, with no code of unrollkit.
"""

from pathlib import Path

import h5py
import numpy as np
import tifffile


def balls(seed=0):
    """An object with no symmetry: rows of x, y, z, radius (mm) and attenuation (1/mm)."""
    base = np.array(
        [
            [1.0, -0.5, 0.5, 15.0, 0.02],
            [7.0, 2.0, 5.0, 5.0, 0.04],
            [-3.0, -7.0, -4.0, 4.5, 0.025],
            [-4.0, 6.0, -2.0, 3.5, -0.015],
        ]
    )
    base[:, :3] += np.random.default_rng(seed).uniform(-1, 1, (4, 3))
    return base


def voxelise(objects, shape, voxel_size):
    """The object on a grid (z, y, x) centred on the origin, each voxel a mean of 27 points."""
    z, y, x = np.ix_(*((np.arange(3 * n) - (3 * n - 1) / 2) * voxel_size / 3 for n in shape))
    fine = sum(
        value * ((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2 < radius**2)
        for cx, cy, cz, radius, value in objects
    )
    return fine.reshape(shape[0], 3, shape[1], 3, shape[2], 3).mean((1, 3, 5)).astype(np.float32)


def line_integrals(objects, vector, rows, cols):
    """One view (rows, cols): the chord through each ball, times its attenuation."""
    source, centre, u, v = np.reshape(vector, (4, 3))
    r, c = np.ix_(np.arange(rows) - (rows - 1) / 2, np.arange(cols) - (cols - 1) / 2)
    rays = centre + c[..., None] * u + r[..., None] * v - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = np.zeros((rows, cols))
    for *position, radius, value in objects:
        towards = np.array(position) - source
        miss_squared = towards @ towards - (rays @ towards) ** 2
        total += 2 * value * np.sqrt(np.maximum(radius**2 - miss_squared, 0))
    return total


def walnut_vectors(views, pixel_size, height):
    """views + 1 rows of a tilted and shifted orbit; the last repeats the first."""
    b, t = np.radians(np.linspace(0, 360, views + 1)), np.radians(0.5)
    e = np.stack([np.cos(b), np.sin(b), 0 * b], axis=1)
    n = np.stack([-np.sin(b), np.cos(b), 0 * b], axis=1)
    z = np.array([0.0, 0.0, 1.0])
    source = -66.0014 * n + height * z
    centre = source + 199.0062 * n + 1.080 * z
    u = pixel_size * (np.cos(t) * e - np.sin(t) * z)
    v = pixel_size * (np.sin(t) * e + np.cos(t) * z)
    return np.hstack([source, centre, u, v])


def write_walnuts(folder, count, views=120, side=24):
    """Walnut1 ... Walnut{count}; walnut n shows `balls(n)`. Returns their folders."""
    rows, cols = 44, 36
    walnuts = [Path(folder) / f"Walnut{number}" for number in range(1, count + 1)]
    for number, walnut in enumerate(walnuts, 1):
        orbit, truth = walnut / "Projections" / "tubeV2", walnut / "Reconstructions"
        orbit.mkdir(parents=True)
        truth.mkdir()
        objects, random = balls(number), np.random.default_rng(number)
        vectors = walnut_vectors(views, 0.1496 * 768 / cols, 0.317 if number % 2 else -1.1)
        np.savetxt(orbit / "scan_geom_corrected.geom", vectors)

        dark = random.integers(800, 1200, (rows, cols))
        beam = random.integers(30_000, 50_000, (rows, cols))
        images = {"di000000": dark, "io000000": dark + beam - 2000, "io000001": dark + beam + 2000}
        for row, vector in enumerate(vectors):
            signal = beam * np.exp(-line_integrals(objects, vector, rows, cols))
            images[f"scan_{views - row:06d}"] = dark + np.round(signal)
        for name, image in images.items():
            tifffile.imwrite(orbit / f"{name}.tif", np.flipud(image.T).astype(np.uint16))
        for index, plane in enumerate(voxelise(objects, (side,) * 3, 50 / (side - 1))):
            tifffile.imwrite(truth / f"full_AGD_50_{index:06d}.tiff", plane)
    return walnuts


def coil_images(seed=0, shape=(24, 24, 24), coils=4):
    """Complex images (coils, nx, ny, nz) of `balls(seed)`, and their root sum of squares."""
    magnitude = 1000 * voxelise(balls(seed), shape, 40 / max(shape))
    _, y, z = np.ix_(*(np.linspace(-1, 1, n) for n in shape))
    turn = 2 * np.pi * np.arange(coils)[:, None, None, None] / coils
    towards = np.cos(turn) * y + np.sin(turn) * z
    maps = np.exp(0.8 * towards + 1j * (turn + 0.5 * towards + 0.3 * y))
    return magnitude * maps / np.linalg.norm(maps, axis=0), magnitude


def centred_fft(images, axes):
    shifted = np.fft.ifftshift(images, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes).astype(np.complex64)


def write_calgary(folder, count, shape=(24, 24, 24), coils=4):
    """`count` fully sampled scans, scan n of `coil_images(n)`, and masks for R = 5 and 10."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    _, ny, nz = shape
    ky, kz = np.ix_(np.arange(ny), np.arange(nz))
    acquired = np.broadcast_to(kz < np.ceil(0.85 * nz), (ny, nz))
    files = [folder / f"e1419{number}s3_P5836{number}.7.h5" for number in range(count)]
    for number, path in enumerate(files):
        random = np.random.default_rng(number)
        kspace = centred_fft(coil_images(number, shape, coils)[0], (2, 3)) * (-1) ** (ky + kz)
        stored = random.normal(0, 0.05, (*shape, 2 * coils))
        stored[..., 0::2] += np.moveaxis(kspace.real, 0, -1)
        stored[..., 1::2] += np.moveaxis(kspace.imag, 0, -1)
        with h5py.File(path, "w") as file:
            file["kspace"] = (stored * acquired[..., None]).astype(np.float32)

    centre = np.hypot(ky - ny // 2, kz - nz // 2) <= 2.5
    for rate in (5, 10):
        scores = np.random.default_rng(rate).random((10, ny, nz)) + 2 * ~acquired - 2 * centre
        limit = np.sort(scores.reshape(10, -1))[:, acquired.sum() // rate]
        np.save(folder / f"R{rate}_{ny}x{nz}.npy", scores < limit[:, None, None])
    return files
