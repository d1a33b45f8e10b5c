"""The Triton pair in its interpreter. `test_triton.py` runs these in a process that has it on."""

import math

import numpy as np
import pytest
import torch

from tests.operators.cone_scenes import askew, circle, error, noise, rotated
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.joseph_triton import triton_project
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.cone_beam.projector import Projector


def small(views, **changes):
    return circle(views, **{"volume_shape": (10, 13, 16), "detector_shape": (15, 23)} | changes)


SCANS = {
    "tilted and shifted": askew(small(5)),
    "all axes dominate": askew(rotated(small(5), 50, 35, 10)),
    "rays at exactly 45°": small(8),
    "source inside, on a plane": small(4, source_to_axis=2, source_to_detector=9),
    "almost parallel": small([7, 50], source_to_axis=5e4, source_to_detector=5e4, pixel_size=0.37),
    "one row": small(3, detector_shape=(1, 23)),
}
BOXES = Box((3, 2, 7), (4, 9, 6)), Box((5, 0, 8), (1, 13, 1))


def both(operation, geometry, box, monkeypatch):
    """The operation's result in Numba, and in Triton with Numba out of reach."""
    numba, triton = (ConeBeam(geometry, name)._with_capped_ramp(1) for name in ("numba", "triton"))
    expected = operation(numba.restrict(box) if box else numba)
    with monkeypatch.context() as patch:
        patch.delattr(Projector, "_run_on_cpu")
        return operation(triton.restrict(box) if box else triton), expected


@pytest.mark.parametrize("box", [None, *BOXES], ids=["volume", "box", "line"])
@pytest.mark.parametrize("name", SCANS)
def test_it_is_the_cpu_pair_and_adjoint(name, box, monkeypatch):
    geometry = SCANS[name]
    x, y = noise(box.shape if box else geometry.volume_shape), noise(geometry.projection_shape, 1)
    ours, expected = both(lambda ct: (ct.A(x), ct.A_adjoint(y)), geometry, box, monkeypatch)
    assert max(map(error, ours, expected)) < 1e-5
    gap = (ours[0].double() * y).sum() - (ours[1].double() * x).sum()
    assert abs(gap) < 1e-7 * ours[0].norm() * y.norm()


@pytest.mark.parametrize("box", [None, BOXES[0]], ids=["volume", "box"])
def test_gradients_of_a_batch_are_the_differences_of_its_loss(box, monkeypatch):
    geometry = SCANS["tilted and shifted"]
    shape = box.shape if box else geometry.volume_shape
    x, step = noise(shape, 1, 2).requires_grad_(), noise(shape, 2, 2)

    def slopes(ct):
        def loss(x):
            return ct.filtered_normal(x).double().square().sum()

        (gradient,) = torch.autograd.grad(loss(x), x)
        return gradient, (loss(x + step) - loss(x - step)).detach() / 2  # Exact for a quadratic.

    (gradient, difference), (expected, _) = both(slopes, geometry, box, monkeypatch)
    assert error(gradient, expected) < 1e-5
    assert float((gradient * step).sum()) == pytest.approx(float(difference), rel=1e-4)


def test_offsets_past_two_to_the_31(tmp_path):
    """The last rays of a huge detector cross the last slices of a huge volume, in sparse files."""
    shape, detector = (2**31 // 256 + 16, 16, 16), (2**31 // 48 + 16, 24)
    top = circle([10, 70], volume_shape=(8, 16, 16), detector_shape=(8, 24))
    vectors = top.vectors.copy()
    vectors[:, [2, 5]] += (shape[0] - 8) / 2 * top.voxel_size
    vectors[:, 3:6] -= (detector[0] - 8) / 2 * vectors[:, 9:]
    huge = type(top)(vectors, detector, shape, top.voxel_size)
    volume, projections = (
        torch.from_numpy(np.memmap(tmp_path / name, np.float32, "w+", shape=size))
        for name, size in (("volume", shape), ("projections", huge.projection_shape))
    )
    pixels = range(math.prod(huge.projection_shape))[-8 * 48 :]
    assert min(pixels.start, volume[-8:].storage_offset()) > 2**31
    table = torch.from_numpy(huge.index_vectors()).contiguous()
    cpu, x = ConeBeam(top, "numba"), noise(top.volume_shape)

    volume[-8:] = x[0, 0]
    triton_project(huge, table, volume, projections, False, pixels)
    assert error(projections[-8:], cpu.A(x)[0, 0]) < 1e-5
    volume[-8:] = 0
    triton_project(huge, table, volume, projections, True, pixels)
    assert error(volume[-8:], cpu.A_adjoint_A(x)[0, 0]) < 1e-5
