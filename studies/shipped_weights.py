"""Train the weights that come with unrollkit, on generated objects and cuts of real volumes.

    python studies/shipped_weights.py cbct VOLUME...
    python studies/shipped_weights.py mri VOLUME...

The model replaces unrollkit/reconstruct/weights/MODALITY.safetensors. docs/weights.md is its card,
and names the volumes.
"""

import argparse
import shutil
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

from unrollkit.data.catalog import catalog
from unrollkit.io.volumes import read_volume_file
from unrollkit.settings.run import flatten, from_flat
from unrollkit.training.device import choose_device
from unrollkit.training.record import MODEL_FILE
from unrollkit.training.run import run_here

#: Validation and test are cuts of the training volumes too, so their scores say little.
SHARED = {
    "data.simulation": "scanner",
    "data.validation": 1,
    "data.test": 1,
    "inference.passes": 1,
    "average": 0.99,
    "loss": "log_mse",
    "loss_knee": 0.008,
    "network.noise_input": True,
    "network.sigma": 0.1,
}
SETTINGS: dict[str, dict[str, Any]] = {
    "cbct": {
        "data.shape": (64, 64, 64),
        "data.views": (20, 32),
        "data.noise": 0.12,
        "data.generated": 64,
        "data.cropped": 0.4,
        "tv_start": {"solver": "subsets", "strength": 0.6, "iterations": 12},
        "refit": {"iterations": 6, "strength": 2.0},
        "network.channels": (16, 32, 48, 64),
        "unroll_depth": 3,
        "patch": "16x24x24",
        "step_size": 1.9,
        "steps": 11000,
        "lr": 1.3e-3,
    },
    "mri": {
        "data.shape": (3, 80, 80),
        "data.noise": 0.25,
        "data.coils": 7,
        "data.rates": (3.5, 7),
        "data.centre_radius": 8,
        "data.generated": 200,
        "data.zoomed": 0,
        "network": {"remove_phase": True, "channels": (24, 32, 48, 64), "sharpen": 4},
        "unroll_depth": 5,
        "tv_start": {"strength": 0.5, "iterations": 25},
        "data_step": "cg",
        "patch": "80x80",
        "steps": 4000,
        "lr": 1.5e-3,
    },
}
#: How many cuts are made, the range of a cut's voxel size in the volume's own voxels, and the
#: share of them that are stretched along one axis, as fibres, tubes and long bones are.
CUTS = {"cbct": (56, 1.0, 3.6, 0.25), "mri": (200, 0.7, 3.0, 0)}


def cut(
    volume: np.ndarray,
    spacing: np.ndarray,
    shape: np.ndarray,
    zoom: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A turned box around a bright voxel, at times with other contrasts or with air around it."""
    turn = Rotation.create_group("O")[int(rng.integers(24))]
    turn *= Rotation.from_rotvec(rng.normal(0, rng.choice([0.02, 0.3]), 3))
    matrix = zoom * spacing.min() * turn.as_matrix() / spacing[:, None]
    voxels = np.argwhere(volume[::4, ::4, ::4] > 0.15)
    centre = 4 * (rng.choice(voxels) + voxels.mean(0)) / 2
    box = affine_transform(volume, matrix, centre - matrix @ shape / 2, tuple(shape), order=1)
    if rng.random() < 0.5:
        levels = [0, 0.04 * rng.random(), *rng.uniform(0.15, 1, 4)]
        levels = sorted(levels) if rng.random() < 0.7 else levels
        box = np.interp(box, [0, 0.05, 0.2, 0.45, 0.7, 1.2], levels)
    for axis in np.flatnonzero((shape > 32) & (rng.random(3) < 0.25)):
        margin = int(shape[axis] * rng.uniform(0.03, 0.2))
        box.swapaxes(0, axis)[np.r_[:margin, -margin:0]] = 0
    return box.astype(np.float32)


def write_cuts(modality: str, paths: list[Path], folder: Path) -> None:
    """On the finer grid from which scans are simulated."""
    count, least, most, stretched = CUTS[modality]
    shape, rng = 2 * np.array(SETTINGS[modality]["data.shape"]), np.random.default_rng(0)
    folder.mkdir(parents=True)
    for index, path in enumerate(paths):
        values, file = read_volume_file(path)
        volume = values.clip(0) / np.percentile(values, 99.9)
        for number in range(index, count, len(paths)):
            zoom = np.full(3, least * (most / least) ** rng.random() / 2)
            if stretched and rng.random() < stretched:
                zoom[rng.choice([0, 0, 0, 1])] /= rng.uniform(2, 10)
            box = cut(volume, np.array(file.spacing or (1, 1, 1)), shape, zoom, rng)
            np.save(folder / f"cut{number:03}.npy", box)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modality", choices=SETTINGS)
    parser.add_argument("volumes", nargs="*", type=Path, help="real volumes, with air at zero")
    parser.add_argument("--out", default="runs", help="folder of the cache and the checkpoints")
    parser.add_argument("--seed", type=int, default=0)
    flags = parser.parse_args()
    settings: dict[str, Any] = SHARED | SETTINGS[flags.modality] | {"seed": flags.seed}
    if flags.volumes:
        settings["data.path"] = cuts = Path(flags.out) / f"{flags.modality}_cuts"
        if not cuts.exists():
            write_cuts(flags.modality, flags.volumes, cuts)
    # Not by uk.train, since these models have their own values for some of the recipe's constants.
    out = Path(flags.out).resolve()
    resolved = from_flat({"modality": flags.modality} | flatten(settings))
    record = run_here(resolved, catalog(resolved, out / "cache"), out, choose_device("auto"))
    model = out / "trials" / record.trial_id / MODEL_FILE
    folder = Path(__file__).parents[1] / "unrollkit" / "reconstruct" / "weights"
    written = shutil.copyfile(model, folder / f"{flags.modality}.safetensors")
    print(f"Wrote {written}.")
