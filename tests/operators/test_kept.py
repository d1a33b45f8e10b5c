"""The meta device stands in for a GPU: what is copied to it would be uploaded."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.operators.cone_scenes import circle
from unrollkit.core.approximation.normal import NormalApproximation
from unrollkit.operators import kept
from unrollkit.operators.box import Box
from unrollkit.operators.circulant import Circulant
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.mri.cartesian import CartesianMRI

SHAPE, BOX = (4, 8, 8), Box((1, 2, 2), (2, 3, 4))
MAPS_BYTES = 3 * 4 * 8 * 8 * 8


class Uploads(TorchDispatchMode):
    bytes = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func is torch.ops.aten._to_copy.default and args[0].is_cpu and result.is_meta:
            self.bytes += result.nbytes
        return result


def uploaded(apply, *shape):
    with Uploads() as uploads:
        apply(torch.empty(1, *shape, device="meta"))
    return uploads.bytes


def mri():
    return CartesianMRI(np.eye(8, dtype=bool), np.ones((3, *SHAPE), np.complex64))


@pytest.fixture(autouse=True)
def store(monkeypatch):
    monkeypatch.setattr(kept, "_devices", {})
    monkeypatch.setattr(kept, "has_values", lambda tensor: True)
    return kept._store(torch.device("meta"))


def test_constants_are_uploaded_once():
    physics, ct, ones = mri(), ConeBeam(circle(3)), np.ones((1, 1, *SHAPE), np.float32)
    for apply, shape in (
        (physics.A_adjoint_A, (2, *SHAPE)),
        (physics.A, (2, *SHAPE)),
        (physics.restrict(BOX).A_adjoint_A, (2, *BOX.shape)),
        (NormalApproximation(ones, ones, False).restrict(BOX), (1, *BOX.shape)),
        (ct.restrict(BOX).A, (1, *BOX.shape)),
        (ct.ramp, (1, *ct.geometry.projection_shape)),
    ):
        assert uploaded(apply, *shape) > 0
        assert uploaded(apply, *shape) == 0


def test_a_box_uploads_only_its_part_and_takes_it_along_when_it_goes(store):
    physics = mri()
    assert uploaded(physics.restrict(BOX).A_adjoint_A, 2, *BOX.shape) < MAPS_BYTES / 4
    held = store._bytes
    uploaded(physics.restrict(BOX).A_adjoint_A, 2, *BOX.shape)
    assert store._bytes == held == 4 * 6 * 8  # The cut spectrum alone.
    kept.release_constants()
    assert store._bytes == 0


@pytest.mark.parametrize("room", [0.5, 2.5])
def test_the_device_holds_no_more_than_its_bound(store, room):
    store.limit, scans = room * MAPS_BYTES, [mri() for _ in range(4)]
    for physics in scans:
        uploaded(physics.A, 2, *SHAPE)
        assert store._bytes <= store.limit
    assert (uploaded(scans[-1].A, 2, *SHAPE) == 0) == (room > 1)
    assert uploaded(scans[0].A, 2, *SHAPE) >= MAPS_BYTES


def test_spectra_on_the_host_are_bounded_and_made_again_alike(monkeypatch):
    monkeypatch.setattr(kept, "_host", kept._Store(1500))
    rng, x = np.random.default_rng(0), torch.ones(SHAPE).cumsum(2)
    circulants = [Circulant(rng.random(SHAPE, np.float32)) for _ in range(5)]
    first = [circulant(x) for circulant in circulants]
    assert kept._host._bytes == 2 * 4 * (4 * 8 * 5)
    assert all(torch.equal(c(x), y) for c, y in zip(circulants, first, strict=True))
