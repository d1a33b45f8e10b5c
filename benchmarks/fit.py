"""The default fit of the normal operator against the paper's Adam recipe, on cone-beam CT.

python benchmarks/fit.py [--size 32] [--views 16] [--steps 3000]
"""

import argparse
import time

import torch
from _common import hardware, print_table

from unrollkit.core.approximation.fit import SOLVERS, fit_normal
from unrollkit.core.approximation.normal import relative_error
from unrollkit.operators.cone_beam.geometry import ConeBeamGeometry
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.restrict import normal_operator


def shell(size: int) -> torch.Tensor:
    """A ball in a denser shell."""
    axis = torch.linspace(-1, 1, size)
    radius = torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij")).norm(dim=0)
    return ((radius < 0.8).float() - 0.5 * (radius < 0.65))[None, None]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=32, help="voxels per side")
    parser.add_argument("--views", type=int, default=16)
    parser.add_argument("--steps", type=int, default=3000, help="Adam steps of batch 4")
    arguments = parser.parse_args()
    size = arguments.size
    geometry = ConeBeamGeometry.circular(
        arguments.views,
        volume_shape=(size,) * 3,
        voxel_size=1.0,
        source_to_axis=3.0 * size,
        source_to_detector=6.0 * size,
        pixel_size=2.0,
        detector_shape=(3 * size // 2,) * 2,
    )
    ct, shape = ConeBeam(geometry), (1, size, size, size)
    noise = torch.randn((32, *shape), generator=torch.Generator().manual_seed(1))
    fit_normal(ct, shape, solver="adam", steps=1)  # Loads the kernels and the optimiser.

    rows = []
    for filtered in (False, True):
        normal, results = normal_operator(ct, filtered), {}
        for solver in SOLVERS:
            start = time.perf_counter()
            fitted = fit_normal(ct, shape, filtered=filtered, solver=solver, steps=arguments.steps)
            seconds = time.perf_counter() - start
            errors = [relative_error(fitted, normal, x) for x in (noise, shell(size))]
            results[solver] = (*errors, seconds)
        adam_error, _, adam_seconds = results["adam"]
        for solver, (error, object_error, seconds) in results.items():
            figures = (f"{error:.4f}", f"{error / adam_error:.3f}", f"{object_error:.3f}")
            times = (f"{seconds:.1f}", f"{adam_seconds / seconds:.0f}")
            rows.append(("AᵀWA" if filtered else "AᵀA", solver, *figures, *times))

    print(f"{hardware()}; {torch.get_num_threads()} threads")
    print(f"{size}³, {arguments.views} views; Adam: {4 * arguments.steps} evaluations\n")
    columns = ("error on probes", "over Adam's", "error on an object", "seconds", "speed-up")
    print_table(("operator", "solver", *columns), rows)


if __name__ == "__main__":
    main()
