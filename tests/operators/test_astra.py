"""Without a GPU, the real ASTRA builds the geometry and a stand-in projects through it."""

import sys

import numpy as np
import pytest
import torch

from tests.operators.astra_stand_in import StandIn, read_back
from tests.operators.cone_scenes import (
    askew,
    circle,
    noise,
    rays,
)
from unrollkit.data.modalities import simulator
from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam import backends
from unrollkit.operators.cone_beam import check as _astra_check
from unrollkit.operators.cone_beam.astra import astra_project, create_projector, load_astra
from unrollkit.operators.cone_beam.check import check_gpu_projector
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.settings.resolve import resolve
from unrollkit.training.device import is_out_of_memory

astra = pytest.importorskip("astra")
pytest.importorskip("astra.experimental")

BOX = Box((9, 2, 13), (8, 16, 20))
SMALL = askew(circle(5, volume_shape=(6, 10, 12), detector_shape=(12, 20), pixel_size=0.5))


@pytest.fixture
def stand_in(monkeypatch):
    """ASTRA's kernels on the CPU, where the check's tensors then stay."""
    monkeypatch.setattr(_astra_check, "_on_device", lambda apply, data, device: apply(data))
    return StandIn(astra, monkeypatch)


def test_the_real_astra_holds_the_scan_as_given():
    geometry = askew(circle(5))
    projector = create_projector(astra, geometry)
    vectors, detector, counts, low, high = read_back(astra, projector)
    astra.projector3d.delete(projector)
    np.testing.assert_allclose(vectors, geometry.vectors, atol=1e-5)
    assert detector == (44, 56)
    assert counts.tolist() == [36, 32, 28]
    np.testing.assert_allclose([-low, high], [[7.2, 6.4, 5.6]] * 2, rtol=1e-6)


def test_the_real_astra_sees_a_box_along_the_whole_scans_rays():
    geometry = askew(circle(5))
    window, starts = geometry.window(BOX)
    projector = create_projector(astra, window)
    vectors, (rows, cols), counts, low, _ = read_back(astra, projector)
    astra.projector3d.delete(projector)
    source, direction = rays(vectors, (rows, cols))
    whole_source, whole_direction = rays(geometry.vectors, geometry.detector_shape)
    corner = np.array([-7.2, -6.4, -5.6]) + 0.4 * np.array([13, 2, 9])
    assert counts.tolist() == [20, 16, 8]
    np.testing.assert_allclose(source - low, whole_source - corner, atol=1e-4)
    for view, (row, col) in enumerate(starts):
        expected = whole_direction[row : row + rows, view, col : col + cols]
        np.testing.assert_allclose(direction[:, view], expected, atol=1e-6)


def test_the_check_passes_another_sound_discretisation_with_room_to_spare(stand_in):
    errors = check_gpu_projector("cuda", "astra")
    assert set(errors) == {"volume_forward", "volume_adjoint", "box_forward", "box_adjoint"}
    assert all(0 < value < 0.02 for value in errors.values())


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x.flip(0), lambda x: x.flip(1), lambda x: x.flip(2), lambda x: x.roll(1, 2)]
    + [lambda x: 1.1 * x],
    ids=["flip z", "flip y", "flip x", "one voxel off", "scale"],
)
@pytest.mark.parametrize("direction", ["forward", "adjoint"])
def test_the_check_stops_a_wrong_projector(monkeypatch, direction, spoil):
    def on_device(apply, data, device):
        apply.__self__._projector.backend = "numba"
        if apply.__name__ == "A":
            return apply(spoil(data[0, 0])[None, None] if direction == "forward" else data)
        return spoil(apply(data)[0, 0])[None, None] if direction == "adjoint" else apply(data)

    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(_astra_check, "_on_device", on_device)
    with pytest.raises(UnrollkitError, match=f"disagrees.*the {direction} projection"):
        check_gpu_projector("cuda", "astra")


@pytest.mark.parametrize("transpose", [False, True])
def test_without_memory_a_call_frees_torchs_cache_or_ends_as_out_of_memory(stand_in, transpose):
    def run():
        volumes, projections = noise(SMALL.volume_shape, 1, 2), noise(SMALL.projection_shape, 2, 2)
        astra_project(SMALL, volumes, projections, transpose)
        return volumes if transpose else projections

    expected = run()
    assert expected[0].any() and not torch.equal(*expected)
    stand_in.free, stand_in.cached = 100, 2**20
    assert torch.equal(run(), expected)
    stand_in.free, stand_in.cached = 100, 100
    with pytest.raises(Exception, match="ASTRA found no GPU memory") as caught:
        run()
    assert is_out_of_memory(caught.value)


def test_a_failed_call_leaves_no_tensor_linked(stand_in):
    stand_in.free = 0
    before = astra.data3d.create("-vol", astra.create_vol_geom(1, 1, 1))
    with pytest.raises(torch.OutOfMemoryError):
        ConeBeam(SMALL, "astra").A(noise(SMALL.volume_shape))
    astra.data3d.delete(before)
    for linked in (before + 1, before + 2):
        with pytest.raises(astra.log.AstraError):
            astra.data3d.dimensions(linked)


def test_a_cone_beam_from_a_users_factory_is_checked_too(monkeypatch, tmp_path):
    (tmp_path / "own.py").write_text(
        "import deepinv, unrollkit as uk\n"
        "def ct(shape): return uk.ConeBeam(uk.ConeBeamGeometry.circular(4, volume_shape=shape,\n"
        "    voxel_size=1, source_to_axis=90, source_to_detector=180, pixel_size=2,\n"
        "    detector_shape=(8, 8)), 'astra')\n"
        "def other(shape): return deepinv.physics.LinearPhysics()\n"
    )
    ct, other = (
        resolve("smoke-cbct", {"operator.factory": f"{tmp_path}/own.py:{name}"})
        for name in ("ct", "other")
    )
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    simulator(other.modality).check_device(other, "cuda:0")
    with pytest.raises(UnrollkitError, match="no CUDA device"):
        simulator(ct.modality).check_device(ct, "cuda:0")


def test_an_unusable_astra_is_explained(monkeypatch):
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    with pytest.raises(UnrollkitError, match="no CUDA device"):
        check_gpu_projector("cuda:0", "astra")
    monkeypatch.setitem(sys.modules, "astra", None)
    with pytest.raises(UnrollkitError, match="Install astra-toolbox"):
        load_astra()


@pytest.mark.parametrize(
    ("backend", "broken", "left"), [("auto", "triton", "astra"), ("paper", "astra", "triton")]
)
def test_a_choice_passes_over_a_back_end_that_fails(monkeypatch, backend, broken, left):
    def check(device, used):
        if used in out_of_order:
            raise RuntimeError(f"{used} is out of order")
        return {used: 0.0}

    out_of_order = []
    monkeypatch.setattr(_astra_check, "_check", check)
    for module in (backends, _astra_check):
        monkeypatch.setattr(module, "failed", backends.failed if module is _astra_check else {})
    assert check_gpu_projector("cuda", backend) == {broken: 0.0}
    out_of_order.append(broken)
    with pytest.raises(RuntimeError, match="out of order"):
        check_gpu_projector("cuda", broken)
    with pytest.warns(UserWarning, match=f"projected by {left}.*{broken} is out of order"):
        assert check_gpu_projector("cuda", backend) == {left: 0.0}
    assert backends.resolve_backend(backend, "cuda") == left
    out_of_order.append(left)
    with pytest.raises(UnrollkitError, match=f"(?s)No projector works.*{broken} is.*{left} is"):
        check_gpu_projector("cuda", backend)
