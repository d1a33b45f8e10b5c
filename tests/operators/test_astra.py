"""Without a GPU, the real ASTRA builds the geometry and a stand-in projects through it."""

import sys

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

from tests.operators.cone_scenes import askew, blob_integrals, blob_volume, circle, error, rays
from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam import check as _astra_check
from unrollkit.operators.cone_beam.astra import astra_project, create_projector, load_astra
from unrollkit.operators.cone_beam.check import check_gpu_projector
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.operators.cone_beam.projector import Projector

astra = pytest.importorskip("astra")

BOX = Box((9, 2, 13), (8, 16, 20))


def read_back(projector):
    """From ASTRA: vectors, detector shape, and the volume counts and corners as (x, y, z)."""
    views = astra.projector3d.projection_geometry(projector)
    volume = astra.projector3d.volume_geometry(projector)
    window = volume.get("option") or volume["options"]
    return (
        np.asarray(views["Vectors"]),
        (views["DetectorRowCount"], views["DetectorColCount"]),
        np.array([volume[f"Grid{axis}Count"] for axis in ("Col", "Row", "Slice")]),
        *(np.array([window[f"Window{end}{axis}"] for axis in "XYZ"]) for end in ("Min", "Max")),
    )


def march_rays(projector, volume, *, out):
    """Trilinear samples at even steps along each ray."""
    assert volume.is_contiguous() and not volume.requires_grad
    vectors, detector, counts, low, high = read_back(projector)
    source, direction = rays(vectors, detector)
    voxel, radius = (high - low) / counts, np.linalg.norm(high - low) / 2
    middle = (((low + high) / 2 - source) * direction).sum(-1, keepdims=True)
    out.zero_()
    for t in np.arange(-radius, radius, voxel[0]):
        index = (source + (middle + t) * direction - low) / voxel - 0.5
        values = map_coordinates(volume.numpy().T, index.T, order=1, mode="grid-constant")
        out += torch.tensor(values.T * voxel[0])


def visit_voxels(projector, projections, *, out):
    """Voxel-driven back-projection, weighted by the density of the rays."""
    vectors, detector, counts, low, high = read_back(projector)
    voxel = (high - low) / counts
    points = low + (np.indices(counts).T + 0.5) * voxel
    out.zero_()
    for view, (source, centre, u, v) in enumerate(vectors.reshape(-1, 4, 3)):
        row, col, w = ((points - source) @ np.linalg.inv([v, u, centre - source])).T
        pixel = [row / w + (detector[0] - 1) / 2, col / w + (detector[1] - 1) / 2]
        values = map_coordinates(projections[:, view].numpy(), pixel, order=1, mode="grid-constant")
        out += torch.tensor((values / w**2).T * voxel.prod() / np.linalg.norm(np.cross(u, v)))


@pytest.fixture
def stand_in(monkeypatch):
    """Sends what the check would send to a GPU through astra_project, on the CPU."""

    def through_astra(self, volume, projections, transpose):
        x = torch.from_numpy(volume).view(1, 1, *self.geometry.volume_shape)
        astra_project(self.geometry, x, torch.from_numpy(projections)[None, None], transpose)

    def on_device(apply, data, device):
        with monkeypatch.context() as patch:
            patch.setattr(Projector, "_run_on_cpu", through_astra)
            return apply(data)

    monkeypatch.setattr(_astra_check, "_on_device", on_device)
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(astra.projector3d, "direct_FP", march_rays)
    monkeypatch.setattr(astra.projector3d, "direct_BP", visit_voxels)


def test_the_real_astra_holds_the_scan_as_given():
    geometry = askew(circle(5))
    projector = create_projector(astra, geometry)
    vectors, detector, counts, low, high = read_back(projector)
    astra.projector3d.delete(projector)
    np.testing.assert_allclose(vectors, geometry.vectors, atol=1e-5)
    assert detector == (44, 56)
    assert counts.tolist() == [36, 32, 28]
    np.testing.assert_allclose([-low, high], [[7.2, 6.4, 5.6]] * 2, rtol=1e-6)


def test_the_real_astra_sees_a_box_along_the_whole_scans_rays():
    geometry = askew(circle(5))
    window, starts = geometry.window(BOX)
    projector = create_projector(astra, window)
    vectors, (rows, cols), counts, low, _ = read_back(projector)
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
    errors = check_gpu_projector("cuda")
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
        if apply.__name__ == "A":
            return apply(spoil(data[0, 0])[None, None] if direction == "forward" else data)
        return spoil(apply(data)[0, 0])[None, None] if direction == "adjoint" else apply(data)

    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    monkeypatch.setattr(_astra_check, "_on_device", on_device)
    with pytest.raises(UnrollkitError, match=f"disagrees.*the {direction} projection"):
        check_gpu_projector("cuda")


def test_a_call_that_fails_silently_is_caught(stand_in, monkeypatch):
    monkeypatch.setattr(astra.projector3d, "direct_FP", lambda *args, out: out)
    with pytest.raises(UnrollkitError, match="ASTRA's projection .* failed"):
        check_gpu_projector("cuda")


def test_an_unusable_astra_is_explained(monkeypatch):
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    with pytest.raises(UnrollkitError, match="no CUDA device"):
        check_gpu_projector("cuda:0")
    monkeypatch.setitem(sys.modules, "astra", None)
    with pytest.raises(UnrollkitError, match="Install astra-toolbox"):
        load_astra()


@pytest.mark.gpu
def test_the_gpu_projector_passes_its_check():
    assert max(check_gpu_projector("cuda").values()) < 0.06


@pytest.mark.gpu
def test_the_gpu_gives_line_integrals_gradients_and_fdk():
    geometry = askew(circle(48))
    ct, x = ConeBeam(geometry), blob_volume(geometry).cuda().requires_grad_()
    y = ct.A(x)
    assert error(y.detach().cpu(), blob_integrals(geometry)) < 0.02
    (gradient,) = torch.autograd.grad(y, x, y.detach())
    assert error(gradient.cpu(), ct.A_adjoint(y.detach().cpu())) < 0.06
    assert error(ct.fdk(y.detach()).cpu(), ct.fdk(y.detach().cpu())) < 1e-3


@pytest.mark.gpu
def test_a_box_on_the_gpu_equals_the_zero_padded_volume():
    geometry = askew(circle())
    ct, patch = ConeBeam(geometry), BOX.crop(blob_volume(geometry)).cuda()
    expected = BOX.crop(ct.filtered_normal(BOX.embed(patch, ct.volume_shape)))
    assert error(ct.restrict(BOX).filtered_normal(patch), expected) < 0.03
