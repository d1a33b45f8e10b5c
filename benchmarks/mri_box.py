"""The exact MRI normal operator on a box against deepinv's on the whole slab.

python benchmarks/mri_box.py
"""

from functools import partial

import torch
from _common import best_time, hardware, print_table
from deepinv.physics import MultiCoilMRI

from unrollkit.operators.box import Box
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.mri.masks import poisson_disc

COILS = 12
SLAB = (8, 218, 170)
PATCHES = ((8, 32, 32), (8, 64, 64), (8, 128, 128), SLAB)


def on_box(mri: CartesianMRI, box: Box, patch: torch.Tensor) -> torch.Tensor:
    """The restriction is built within the timing, as it is for every training sample."""
    return mri.restrict(box).A_adjoint_A(patch)


def main() -> None:
    torch.manual_seed(0)
    maps = torch.randn(COILS, *SLAB, dtype=torch.complex64)
    mri = CartesianMRI(poisson_disc(SLAB[1:], 5, 0, 16), maps)
    # deepinv takes the slab's slices as a batch.
    reference = MultiCoilMRI(mask=mri.mask.float(), coil_maps=maps.transpose(0, 1).contiguous())

    rows = []
    for shape in PATCHES:
        box = Box((0, (SLAB[1] - shape[1]) // 2, (SLAB[2] - shape[2]) // 2), shape)
        patch = torch.randn(1, 2, *shape)
        slices = box.embed(patch, SLAB)[0].transpose(0, 1).contiguous()
        expected = box.crop(reference.A_adjoint_A(slices).transpose(0, 1))
        error = (on_box(mri, box, patch) - expected).norm() / expected.norm()
        ours = best_time(partial(on_box, mri, box, patch), 7)
        theirs = best_time(partial(reference.A_adjoint_A, slices), 7)
        times = (f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}", f"{theirs / ours:.1f}")
        rows.append(("×".join(map(str, shape)), *times, f"{error:.0e}"))

    print(f"{hardware()}; {torch.get_num_threads()} threads; {COILS} coils, slab {SLAB}\n")
    print_table(("box", "box, ms", "deepinv on the slab, ms", "speed-up", "relative error"), rows)


if __name__ == "__main__":
    main()
