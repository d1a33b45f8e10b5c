import numpy as np
import pytest
import torch
from deepinv.physics import Blur, MultiCoilMRI
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box
from unrollkit.operators.mri import cartesian, sense
from unrollkit.operators.mri.cartesian import CartesianMRI
from unrollkit.operators.restrict import restrict

BOXES = [
    Box((1, 4, 3), (2, 3, 4)),
    Box((0, 0, 0), (1, 1, 5)),
    Box((2, 9, 7), (2, 4, 5)),
    Box((0, 2, 1), (3, 9, 7)),
    Box((0, 0, 0), (4, 13, 12)),
]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def random_mri(shape=(4, 13, 12)):
    maps = torch.randn(3, *shape, dtype=torch.complex64)
    return CartesianMRI(torch.rand(shape[1:]) < 0.4, maps)


@pytest.mark.parametrize("plane", [(8, 10), (9, 7), (8, 7)])
@pytest.mark.parametrize("group_voxels", [1, 2**16])
def test_agrees_with_deepinv(plane, group_voxels, monkeypatch):
    for module in (sense, cartesian):
        monkeypatch.setattr(module, "CPU_GROUP_VOXELS", group_voxels)
    mri = random_mri((3, *plane))
    x, y = torch.randn(2, 2, 3, *plane), torch.randn(2, 2, 3, 3, *plane)
    for i in range(3):
        other = MultiCoilMRI(mask=mri.mask.float(), coil_maps=mri.coil_maps[None, :, i])
        assert_close(mri.A(x)[:, :, :, i], other.A(x[:, :, i]))
        assert_close(mri.A_adjoint(y)[:, :, i], other.A_adjoint(y[:, :, :, i]))
        assert_close(mri.A_adjoint_A(x)[:, :, i], other.A_adjoint_A(x[:, :, i]))
        assert_close(mri.rss(y)[:, :, i], other.A_adjoint(y[:, :, :, i], rss=True))


def test_full_noiseless_data_gives_back_the_target():
    maps = torch.randn(4, 2, 9, 10, dtype=torch.complex64)
    mri = CartesianMRI(torch.ones(9, 10), maps / maps.norm(dim=0))
    x = torch.randn(1, 2, 2, 9, 10)
    assert_close(mri.A_adjoint(mri.A(x)), x)
    assert_close(mri.rss(mri.A(x)), x.norm(dim=1, keepdim=True))


@pytest.mark.parametrize("box", BOXES)
def test_box_equals_the_zero_padded_volume(box):
    mri, patch = random_mri(), torch.randn(2, 2, *box.shape)
    part, y = restrict(mri, box), mri.A(box.embed(patch, mri.volume_shape))
    assert_close(part.A(patch), y)
    assert_close(part.A_adjoint(y), box.crop(mri.A_adjoint(y)))
    assert_close(part.A_adjoint_A(patch), box.crop(mri.A_adjoint(y)))


def test_gradients_are_the_adjoints():
    part = random_mri().restrict(BOXES[0])
    patch = torch.randn(1, 2, *BOXES[0].shape, requires_grad=True)
    for forward, adjoint in ((part.A, part.A_adjoint), (part.A_adjoint_A, part.A_adjoint_A)):
        output = forward(patch)
        weight = torch.randn_like(output)
        assert_close(torch.autograd.grad(output, patch, weight)[0], adjoint(weight))


def test_computes_in_fp32_under_autocast():
    mri, x = random_mri(), torch.randn(1, 2, 4, 13, 12).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        result = mri.A_adjoint_A(x)
    assert_close(result, mri.A_adjoint(mri.A(x.float())))


def test_tensors_without_data_leave_no_trace():
    mri, box = random_mri(), BOXES[0]
    shape = (1, 2, *box.shape)
    assert mri.restrict(box).A(torch.empty(shape, device="meta")).shape == (1, 2, 3, 4, 13, 12)
    with FakeTensorMode():
        assert mri.restrict(box).A_adjoint_A(torch.empty(shape)).shape == shape
    part, patch = mri.restrict(box), torch.randn(shape)
    assert_close(part.A_adjoint_A(patch), part.A_adjoint(part.A(patch)))


@pytest.mark.filterwarnings("error")
def test_round_trip_through_memory_mapped_arrays(tmp_path):
    mri, arrays = random_mri(), {}
    for name, array in mri.to_arrays().items():
        np.save(tmp_path / name, array)
        arrays[name] = np.load(tmp_path / f"{name}.npy", mmap_mode="r")
    loaded, x = CartesianMRI.from_arrays(arrays), torch.randn(1, 2, 4, 13, 12)
    assert np.shares_memory(loaded.to_arrays()["coil_maps"], arrays["coil_maps"])
    assert torch.equal(loaded.A(x), mri.A(x))
    assert loaded.fingerprint() == mri.fingerprint()
    assert CartesianMRI(~mri.mask, mri.coil_maps).fingerprint() != mri.fingerprint()
    assert CartesianMRI(mri.mask, mri.coil_maps.conj()).fingerprint() != mri.fingerprint()


def test_any_physics_can_be_restricted():
    blur, box = Blur(torch.rand(1, 1, 3, 3, 3), padding="circular"), Box((0, 1, 3), (2, 3, 2))
    part = restrict(blur, box, volume_shape=(4, 5, 5))
    columns = blur.A(torch.eye(100).reshape(100, 1, 4, 5, 5)).reshape(4, 5, 5, 100)
    dense = columns[box.slices].reshape(12, 100).T
    patch, y = torch.randn(1, 1, *box.shape), torch.randn(1, 1, 4, 5, 5)
    assert_close(part.A(patch).flatten(), dense @ patch.flatten())
    assert_close(part.A_adjoint(y).flatten(), dense.T @ y.flatten())
    assert_close(part.A_adjoint_A(patch).flatten(), dense.T @ dense @ patch.flatten())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: CartesianMRI(m.mask.T, m.coil_maps), r"\(13, 12\), got \(12, 13\)"),
        (lambda m: CartesianMRI(m.mask * 0.5, m.coil_maps), "only 0 and 1"),
        (lambda m: CartesianMRI(m.mask * 0, m.coil_maps), "empty"),
        (lambda m: CartesianMRI(m.mask, m.coil_maps[0]), "coils, nx, ny, nz"),
        (lambda m: m.A(torch.zeros(1, 2, 1, 13, 12)), "batch, 2, 4, 13, 12"),
        (lambda m: m.rss(torch.zeros(1, 2, 4, 13, 12)), "k-space"),
        (lambda m: restrict(m, Box((3, 0, 0), (2, 2, 2))), "outside"),
        (lambda m: restrict(m, BOXES[0], (5, 13, 12)), "acts on"),
        (lambda m: restrict(m, BOXES[0]).A(torch.zeros(1, 2, 1, 3, 4)), "box's shape"),
        (lambda m: restrict(Blur(torch.ones(1, 1, 1, 1, 1)), BOXES[0]), "pass volume_shape"),
        (lambda m: restrict(m.A, BOXES[0]), "LinearPhysics"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(UnrollkitError, match=message):
        call(random_mri())
