import pytest
import torch
import torch.nn.functional as F
from deepinv.models import DRUNet, UNet
from torch import nn

import unrollkit as uk
from tests.tiny import samples, tiny
from unrollkit.core.networks.drunet.pretrained import inflate, load_pretrained
from unrollkit.core.tiling import Tiling
from unrollkit.errors import UnrollkitError
from unrollkit.operators.fourier import to_channels, to_complex
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.reconstruct.model import save_denoiser
from unrollkit.settings.code import UserFunction
from unrollkit.training.step import Trainer

PLAIN = {"outer_skip": False, "network.init": "deepinv"}


def network(channels=1, **changes):
    torch.manual_seed(0)
    return Denoiser(tiny(**PLAIN | changes), channels)


def gradients(denoiser, x):
    denoiser(x).square().sum().backward()
    return [weight.grad for weight in denoiser.parameters()]


@pytest.mark.parametrize("shape", [(8, 24, 24), (5, 9, 17), (32, 40, 32)])
def test_padding_16_is_deepinvs_forward(shape):
    denoiser, x = network(2, padding=16), torch.randn(2, 2, *shape)
    torch.testing.assert_close(
        denoiser(x), DRUNet.forward(denoiser.network, x, denoiser.network.sigma)
    )


def test_a_2d_network_takes_each_slice_alone():
    denoiser, x = network(patch="16x16"), torch.randn(2, 1, 3, 16, 16)
    torch.testing.assert_close(
        denoiser(x)[:, :, 1], DRUNet.forward(denoiser.network, x[:, :, 1], denoiser.network.sigma)
    )


def test_with_the_outer_skip_and_a_zero_output_it_starts_as_the_identity():
    x = torch.randn(1, 1, 7, 9, 11)
    assert torch.equal(Denoiser(tiny(), 1)(x), x)


@pytest.mark.parametrize("checkpointing", ["iteration", "block"])
@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_checkpointing_leaves_gradients_unchanged(checkpointing, precision):
    x = torch.randn(2, 1, 8, 16, 16)
    plain = gradients(network(precision=precision), x)
    saving = gradients(network(precision=precision, checkpointing=checkpointing), x)
    assert all(torch.equal(a, b) for a, b in zip(plain, saving, strict=True))


def test_bf16_gradients_follow_fp32_in_every_layer():
    wide = {"network.channels": [16, 16, 16, 16]}
    x = torch.randn(2, 1, 8, 16, 16)
    exact = gradients(network(**wide), x)
    for _ in range(3):
        # Leave NaN in freed memory, for a kernel that reads what it has not written.
        [torch.full((size,), torch.nan) for size in (2_000, 20_000, 200_000)]
        for a, b in zip(exact, gradients(network(precision="bf16", **wide), x), strict=True):
            assert (a - b).norm() < 0.3 * a.norm()


def test_inflation_keeps_the_2d_convolution_and_the_norm():
    kernel, x = torch.randn(3, 2, 3, 3), torch.randn(1, 2, 4, 5, 5)
    inflated = F.conv3d(x, inflate(kernel), padding=1)
    torch.testing.assert_close(inflated[:, :, 2], F.conv2d(x[:, :, 2], kernel, padding=1))
    strided = torch.randn(3, 2, 2, 2)
    assert inflate(strided).norm() == pytest.approx(float(strided.norm()))
    assert torch.equal(*inflate(strided).unbind(2))


def test_2d_weights_load_into_a_3d_network_and_misfits_are_named(tmp_path):
    flat, deep = network(patch="16x16").network, network().network
    torch.save(flat.state_dict(), tmp_path / "w.pth")
    load_pretrained(deep, str(tmp_path / "w.pth"))
    assert torch.equal(deep.m_head.weight[:, :, 1], flat.m_head.weight)
    with pytest.raises(UnrollkitError, match="network.channels"):
        load_pretrained(network(**{"network.blocks": 2}).network, str(tmp_path / "w.pth"))


def test_a_failed_download_names_the_setting(monkeypatch):
    def offline(*args, **kwargs):
        raise OSError("no network")

    monkeypatch.setattr(torch.hub, "load_state_dict_from_url", offline)
    with pytest.raises(UnrollkitError, match="Set network.weights"):
        load_pretrained(network().network, "deepinv")


def test_blending_the_tiles_of_any_volume_gives_it_back():
    generator = torch.Generator().manual_seed(0)
    for _ in range(25):
        shape, tile = torch.randint(1, 14, (2, 3), generator=generator).tolist()
        overlap = float(torch.rand((), generator=generator)) * 0.6
        x = torch.randn(1, 2, *shape, generator=generator)
        tiling = Tiling(tuple(shape), tuple(tile), overlap)
        blended = tiling.blend(lambda bs, x=x: torch.cat([b.crop(x) for b in bs]), x, lambda: None)
        torch.testing.assert_close(blended, x)


def own(make, **changes):
    torch.manual_seed(0)
    return tiny(**{"network.factory": UserFunction.to(make, "own.py:make")} | changes)


@pytest.mark.parametrize("checkpointing", ["iteration", "tiles"])
def test_checkpointing_leaves_the_buffers_and_their_gradients_as_they_are(checkpointing):
    def make(channels, dims):
        first = nn.utils.parametrizations.spectral_norm(nn.Conv3d(1, 4, 3, padding=1))
        first.parametrizations.weight[0]._u.normal_()  # Far from where its iteration ends.
        return nn.Sequential(first, nn.BatchNorm3d(4), nn.Tanh(), nn.Conv3d(4, 1, 1))

    def trained(checkpointing):
        denoiser = Denoiser(own(make, checkpointing=checkpointing), 1)
        denoiser(denoiser(torch.rand(2, 1, 8, 8, 8))).square().sum().backward()
        return denoiser.state_dict(), denoiser.network[0].parametrizations.weight.original.grad

    torch.testing.assert_close(trained(checkpointing), trained("none"), rtol=1e-4, atol=1e-4)


def test_a_network_that_returns_an_image_is_not_taken_for_a_correction():
    def image(channels, dims):
        return UNet(channels, channels, scales=2, dim=dims)

    def correction(channels, dims):
        return UNet(channels, channels, residual=False, scales=2, dim=dims)

    with pytest.raises(UnrollkitError, match="outer_skip=false"):
        Denoiser(own(image), 1).initialise()
    for settings in (own(image, outer_skip=False), own(correction)):
        Denoiser(settings, 1).initialise()


def test_a_random_weight_near_one_is_not_taken_for_a_skip_connection():
    denoiser = Denoiser(own(lambda channels, dims: nn.Conv3d(channels, channels, 1)), 1)
    nn.init.ones_(denoiser.network.weight)
    assert denoiser._returns_an_image()
    denoiser.initialise()


def test_complex_weights_train_and_are_saved(tmp_path):
    class Net(nn.Sequential):
        def forward(self, x):
            return to_channels(super().forward(to_complex(x)[:, None])[:, 0])

    def make(channels, dims):
        return Net(*(nn.Conv3d(*n, 3, padding=1, dtype=torch.cfloat) for n in ((1, 2), (2, 1))))

    settings = own(make, modality="mri", optimiser="muon", average=0.5)
    denoiser = Denoiser(settings, 2)
    before = denoiser.network[0].weight.detach().clone()
    Trainer(denoiser, samples(tiny("mri"), tmp_path, "train")).step(0)
    save_denoiser(denoiser, tmp_path / "net.safetensors", "mri", 1, {})
    after = uk.load(tmp_path / "net.safetensors", make).module.network.network[0].weight
    assert torch.equal(after, denoiser.network[0].weight) and (after - before).imag.all()
