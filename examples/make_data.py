"""Write generated files to try the walkthroughs on, into the folder `example`.

python examples/make_data.py
"""

from pathlib import Path

import nibabel
import numpy as np
import tifffile

from unrollkit.data import simulate
from unrollkit.data.objects import generate

SCAN = """projections: projections/*.tif
source_to_axis: 150
source_to_detector: 300
pixel_size: {pixel:.4f}
angles: {{start: 0, step: 12}}
air: 50000
volume_shape: [64, 64, 64]
voxel_size: 0.78125
"""


def write_ct_scan(folder: Path, rng: np.random.Generator) -> None:
    """30 noisy views of a machined part, as 16-bit images."""
    part = 0.04 * generate("machined", (128, 128, 128), 2, rng)
    ct = simulate.scanner((64, 64, 64), (80, 96), 30)
    views = simulate.project(part, ct)[0, 0].transpose(0, 1).numpy()
    (folder / "projections").mkdir(parents=True, exist_ok=True)
    for index, view in enumerate(views):
        counts = rng.poisson(50_000 * np.exp(-view)).astype(np.uint16)
        tifffile.imwrite(folder / f"projections/view{index:02}.tif", counts)
    (folder / "scan.yaml").write_text(SCAN.format(pixel=ct.geometry.vectors[0, 6]))


def write_radial_scan(folder: Path, rng: np.random.Generator) -> None:
    """500 spokes through a head, with four coils."""
    points = simulate.radial_trajectory((32, 48, 48), 500)
    seen = simulate.ring_images(generate("brain", (64, 96, 96), 2, rng) / 2**1.5, 4, rng)
    clean, _ = simulate.coil_samples(seen, (32, 48, 48), 2, points)
    np.save(folder / "kspace.npy", simulate.add_noise(clean, 0.005, rng).view(4, 500, -1))
    np.save(folder / "trajectory.npy", points.reshape(500, -1, 3))


def write_volumes(folder: Path, rng: np.random.Generator) -> None:
    for index in range(16):
        volume = generate("machined", (64, 64, 64), 2, rng).numpy()
        image = nibabel.Nifti1Image(volume.T, np.diag([0.5, 0.5, 0.5, 1]))
        nibabel.save(image, folder / f"part{index:02}.nii.gz")


if __name__ == "__main__":
    writers = {"ct": write_ct_scan, "radial": write_radial_scan, "volumes": write_volumes}
    for name, write in writers.items():
        (folder := Path("example", name)).mkdir(parents=True, exist_ok=True)
        write(folder, np.random.default_rng(1))
        print(f"Wrote {folder}")
