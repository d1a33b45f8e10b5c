"""Cut the real specimens of the published studies out of local copies of their sources.

python examples/real_specimens.py mouse_heads mouse_CT_atlas/ data/mouse_heads
python examples/real_specimens.py brains NiChart_Project/ data/brains

mouse_heads: micro-CT by Maga et al. (2017), in github.com/muratmaga/mouse_CT_atlas. GPL-3.
brains: T1 images of the IXI data set, as github.com/CBICA/NiChart_Project has them at 2 mm in its
commit c40d6a1. CC BY-SA 3.0.
"""

import argparse
from pathlib import Path

import nibabel
import numpy as np

VALIDATION, TEST = 4, 8


def cut(volume: np.ndarray, origin: np.ndarray, sides: tuple[int, ...]) -> np.ndarray:
    """A box of the volume, with zeros where it reaches outside."""
    margin = max(sides)
    starts = np.round(origin).astype(int) + margin
    return np.pad(volume, margin)[tuple(map(slice, starts, starts + sides))]


def mouse_head(volume: np.ndarray) -> np.ndarray:
    """128³ voxels around the centroid of those above a quarter of the maximum."""
    centroid = np.argwhere(volume > volume.max() / 4).mean(0)
    return cut(volume, centroid - 64, (128, 128, 128))


def brain(volume: np.ndarray) -> np.ndarray:
    """The 40 slices of 96×112 that end 1 cm below the crown, centred on the head."""
    head = volume > volume.max() / 10
    crown = np.flatnonzero(head.sum((0, 1)) > 50)[-1]  # More than noise or a marker covers.
    first = crown + 1 - 5 - 40
    x, y, _ = np.argwhere(head[:, :, max(first, 0) : first + 40]).mean(0)
    return cut(volume, np.array([x - 48, y - 56, first]), (96, 112, 40))


#: Where the source keeps the files, how many of them are taken, and how each is cut.
SETS = {
    "mouse_heads": ("data/targets", 40, mouse_head),
    "brains": ("test_data/processed/IXI/t1", 48, brain),
}


def write(name: str, source: Path, out: Path) -> None:
    folder, count, crop = SETS[name]
    files = sorted((source / folder).glob("*.nii.gz"))[:count]
    if len(files) < count:
        raise SystemExit(f"{source / folder} has {len(files)} .nii.gz files, not {count} or more.")
    if out.exists():
        raise SystemExit(f"{out} exists. Name a new folder.")
    sides = ["train"] * (count - VALIDATION - TEST) + ["val"] * VALIDATION + ["test"] * TEST
    for number, (file, side) in enumerate(zip(files, sides, strict=True), 1):
        image = nibabel.as_closest_canonical(nibabel.load(file))
        volume = crop(image.get_fdata(dtype=np.float32))
        stem = file.name.partition("-")[0] if name == "brains" else f"mouse_{number:02}"
        (out / side).mkdir(parents=True, exist_ok=True)
        affine = np.diag([*image.header.get_zooms()[:3], 1])
        nibabel.save(nibabel.Nifti1Image(volume, affine), out / side / f"{stem}.nii.gz")
    print(f"Wrote {count} volumes to {out}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=SETS)
    parser.add_argument("source", type=Path, help="a clone of the source's repository")
    parser.add_argument("out", type=Path, help="a new folder, for train/, val/ and test/")
    write(**vars(parser.parse_args()))
