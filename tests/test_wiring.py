"""Each setting reaches the code that it is meant for, as seen through the public interface."""

from pathlib import Path

import numpy as np
import pytest
import torch
from deepinv.physics import LinearPhysics
from safetensors.torch import load_file

import unrollkit as uk
from tests.tiny import TINY
from unrollkit.data.simulate import scanner

PARTS = """
import torch

def make(channels, dims, side=3):
    layer = torch.nn.Conv3d(channels, channels, side, padding="same", bias=False)
    torch.nn.init.constant_(layer.weight, 0.01)
    return layer

def mse(x, target):
    return torch.nn.functional.mse_loss(x, target)

def charbonnier(x, target):
    return torch.hypot(x - target, torch.tensor(0.01)).mean()

def log_mse(x, target):
    return sum(torch.log(mse(*pair) + 0.01**2) for pair in zip(x, target)) / len(x)
"""
IDENTITY = LinearPhysics(A=lambda x, **_: x, A_adjoint=lambda y, **_: y)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    (folder / "parts.py").write_text(PARTS)
    return folder


def ct(out, **changes):
    return uk.train("smoke-cbct", out=out, **TINY | {"steps": 1} | changes)


def denoise(out, **changes):
    """One convolution, trained at a constant rate to remove noise."""
    fixed = {"method": "postprocess", "network.factory": f"{out}/parts.py:make", "steps": 2}
    fixed |= {"data.noise": 0.3, "lr": 0.01, "final_lr": 0.01}
    return ct(out, physics=IDENTITY, **fixed | changes)


def kernel(run):
    (weight,) = load_file(run.model_path).values()
    return weight


@pytest.fixture(scope="module")
def scan():
    physics, x = scanner((8, 16, 16), (12, 24), 6), torch.zeros(1, 1, 8, 16, 16)
    x[..., 2:6, 4:11, 5:12], x[..., 3:5, 6:8, 7:9] = 1, 2
    return physics.A(x), physics


def residual(model, scan):
    y, physics = scan
    return (physics.A(model.reconstruct(y, physics)) - y).norm()


def test_tv_is_scored_at_its_tuned_weight(out):
    def tv(weight):
        changes = {"method": "tv", "tv.weight": weight, "data.noise": 0.3}
        return ct(out, physics=IDENTITY, **changes)

    tuned = tv("auto")
    weight = tuned.metrics["tuned_weight_measured"]
    assert tuned.psnr == pytest.approx(tv(weight).psnr, abs=0.1)
    assert tuned.psnr > 0.5 + max(tv(weight / 8).psnr, tv(weight * 8).psnr)


def test_tv_keeps_attenuation_non_negative(out):
    run = ct(out, method="tv", tv={"weight": 1e-6}, **{"data.noise": 0.2})
    with np.load(out / "trials" / run.trial_id / "slices.npz") as slices:
        assert min(slices[name].min() for name in slices if name.startswith("estimate")) == 0


def test_a_stored_model_ends_with_its_refit(scan):
    (path,) = Path(__file__).parent.glob("released/v3/trials/*/model.safetensors")
    whole, unfinished = uk.load(path), uk.load(path)
    unfinished._denoiser.settings = whole._denoiser.settings.replace(**{"refit.iterations": 0})
    assert residual(whole, scan) < 0.98 * residual(unfinished, scan)


@pytest.mark.parametrize("loss", ["mse", "charbonnier", "log_mse"])
def test_each_loss_is_its_formula(out, loss):
    ours, own = denoise(out, loss=loss), denoise(out, loss=f"{out}/parts.py:{loss}")
    assert [p["loss"] for p in ours.curve] == pytest.approx([p["loss"] for p in own.curve], 1e-4)
    torch.testing.assert_close(kernel(ours), kernel(own))
    assert loss == "mse" or own.curve[0]["loss"] != pytest.approx(
        denoise(out).curve[0]["loss"], 0.1
    )


@pytest.mark.parametrize("side", [1, 3])
def test_training_flips_what_the_network_sees_and_flips_it_back(out, side):
    """A kernel of one voxel cannot tell, and any other can."""
    plain, flipped = (
        denoise(out, flips=f, **{"network.options.side": side}) for f in (False, True)
    )
    assert torch.allclose(kernel(plain), kernel(flipped), atol=1e-6) == (side == 1)


def test_gradients_are_clipped(out):
    """Adam's step is the learning rate, unless the gradient is far below its ε of 1e-8."""
    free, clipped = (kernel(denoise(out, steps=1, clip_norm=norm)) for norm in (None, 1e-12))
    assert (free - 0.01).abs().max() == pytest.approx(0.01, rel=0.01)
    assert (clipped - 0.01).abs().max() < 1e-5


def test_the_averaged_weights_are_the_ones_saved_and_scored(out):
    first, second, averaged = denoise(out, steps=1), denoise(out), denoise(out, average=0.5)
    torch.testing.assert_close(kernel(averaged), (kernel(first) + kernel(second)) / 2)
    still = {"network.weights": averaged.model_path, "lr": 1e-12, "final_lr": 0}
    saved = denoise(out, **still)
    assert (averaged.psnr, averaged.val_psnr) == pytest.approx((saved.psnr, saved.val_psnr), 1e-5)
    assert averaged.psnr != pytest.approx(second.psnr, 1e-4)
    midway = denoise(out, average=0.5, steps=3, validate_every=2).curve[1]
    assert midway["val_psnr"] == pytest.approx(saved.val_psnr, 1e-5)


@pytest.mark.parametrize(
    "change",
    [{"tv_start.iterations": 9}, {"data.noise": 0.2}],
    ids=lambda change: next(iter(change)),
)
def test_a_cached_start_serves_only_its_own_settings(out, tmp_path, change):
    base = {"method": "postprocess", "start": "tv", "tv_start.iterations": 3}
    assert (
        ct(out, **base).psnr != ct(out, **base | change).psnr == ct(tmp_path, **base | change).psnr
    )
