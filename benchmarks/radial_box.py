"""The exact non-Cartesian normal operator on a box against FINUFFT on the whole volume."""

from functools import partial

import finufft
import numpy as np
import torch
from _common import best_time, hardware, print_table

import unrollkit as uk
from unrollkit.data.simulate import radial_trajectory
from unrollkit.operators.fourier import to_channels, to_complex

COILS, SHAPE = 8, (128, 128, 128)
BOX = uk.Box((60, 48, 48), (8, 32, 32))


def on_box(mri: uk.NonCartesianMRI, patch: torch.Tensor) -> torch.Tensor:
    """The restriction is built within the timing, as it is for every training sample."""
    return mri.restrict(BOX).A_adjoint_A(patch)


def on_volume(plan: finufft.Plan, maps: np.ndarray, image: np.ndarray) -> np.ndarray:
    """With one plan for all coils, which is made outside the timing."""
    return (maps.conj() * plan.execute_adjoint(plan.execute(maps * image))).sum(0) / image.size


def main() -> None:
    torch.manual_seed(0)
    maps = torch.randn(COILS, *SHAPE, dtype=torch.complex64).numpy()
    patch, rows = torch.randn(1, 2, *BOX.shape), []
    image = to_complex(BOX.embed(patch, SHAPE))[0].numpy()
    for spokes in (1000, 4000):
        points = radial_trajectory(SHAPE, spokes)
        mri = uk.NonCartesianMRI(points, maps)
        threads = torch.get_num_threads()
        plan = finufft.Plan(2, SHAPE, COILS, eps=1e-4, dtype="complex64", nthreads=threads)
        plan.setpts(*np.ascontiguousarray(2 * np.pi / SHAPE[0] * points.T))
        expected = to_channels(torch.from_numpy(BOX.crop(on_volume(plan, maps, image)))[None])
        error = (on_box(mri, patch) - expected).norm() / expected.norm()
        ours = best_time(partial(on_box, mri, patch), 7)
        theirs = best_time(partial(on_volume, plan, maps, image), 2)
        times = f"{1e3 * ours:.1f} ms", f"{1e3 * theirs:,.0f} ms", f"{theirs / ours:.0f}×"
        rows.append((f"{len(points):,}", *times, f"{error:.0e}"))
    print(f"{hardware()}\n")
    print_table(("Samples", "Box", "FINUFFT on the volume", "Speed-up", "Difference"), rows)


if __name__ == "__main__":
    main()
