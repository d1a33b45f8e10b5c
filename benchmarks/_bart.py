"""BART's `ecalib` and `pics`, as its users run them."""

import subprocess
from pathlib import Path

import numpy as np


def write_cfl(stem: Path, array: np.ndarray) -> None:
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype("c8").ravel("F").tofile(stem.with_suffix(".cfl"))


def read_cfl(stem: Path) -> np.ndarray:
    """(nx, ny, nz, coils)."""
    shape = stem.with_suffix(".hdr").read_text().splitlines()[1].split()[:4]
    return np.fromfile(stem.with_suffix(".cfl"), "c8").reshape([*map(int, shape)], order="F")


class Bart:
    """One scan's k-space, (coils, nx, ny, nz) with zeros where it is not sampled, in `folder`."""

    def __init__(self, kspace: np.ndarray, folder: Path) -> None:
        self.folder = folder
        write_cfl(folder / "k", np.moveaxis(kspace, 0, -1))
        self.maps = np.moveaxis(self._run("ecalib", "-m1", "k", "maps"), -1, 0)

    def pics(self, regulariser: str, weight: float) -> np.ndarray:
        """The magnitude. `regulariser` is W for wavelets, or T for total variation."""
        axes = 6 if self.maps.shape[1] == 1 else 7
        flags = ["-S", "-i100", "-R", f"{regulariser}:{axes}:0:{weight}"]
        return abs(self._run("pics", *flags, "k", "maps", "x")[..., 0])

    def _run(self, *arguments: str) -> np.ndarray:
        subprocess.run(["bart", *arguments], cwd=self.folder, check=True, capture_output=True)
        return read_cfl(self.folder / arguments[-1])
