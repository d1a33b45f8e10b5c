"""Tiled checkpoints against plain autograd."""

import itertools

import pytest
import torch

from tests.tiny import RECIPE, samples, tiny
from unrollkit.core.checkpoints import by_tiles
from unrollkit.data.catalog import catalog
from unrollkit.reconstruct.denoiser import Denoiser
from unrollkit.training.forecast import forecast
from unrollkit.training.step import Trainer
from unrollkit.training.trial import run_trial


def gradients(settings, out, change=lambda denoiser: None):
    scans = samples(settings, out, "train")
    torch.manual_seed(0)
    denoiser = Denoiser(settings, scans[0].channels)
    torch.nn.init.normal_(denoiser.network.m_tail.weight, std=0.1)
    change(denoiser)
    Trainer(denoiser, scans).step(0)
    return torch.cat([weight.grad.flatten() for weight in denoiser.parameters()])


def assert_close(found, expected):
    assert (found - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize(
    ("modality", "changes"),
    [("cbct", RECIPE | {"accumulation": 2}), ("mri", {"patch": "12x12"}), ("radial", {})],
)
def test_one_tile_gives_the_gradients_of_no_checkpoints(tmp_path, modality, changes):
    plain = tiny(modality, **changes)
    tiled = plain.replace(checkpointing="tiles", tile="8x16x16")
    assert_close(gradients(tiled, tmp_path), gradients(plain, tmp_path))


def test_small_tiles_give_the_gradients_of_the_tiled_network(tmp_path):
    def tile_by_hand(denoiser):
        z, y, x = (torch.sin(torch.pi * (torch.arange(n) + 0.5) / n) ** 2 for n in (8, 10, 8))
        window = z[:, None, None] * y[:, None] * x

        def forward(volume, turn, noise):
            total, weight = torch.zeros_like(volume), torch.zeros(8, 16, 16)
            for top, left in itertools.product((0, 6), (0, 8)):
                tile = ..., slice(top, top + 10), slice(left, left + 8)
                total[tile] += window * denoiser.at_once(volume[tile], turn)
                weight[tile] += window
            return total / weight

        denoiser.forward = forward

    plain = tiny(patch="full", **RECIPE)
    found = gradients(plain.replace(checkpointing="tiles", tile="8x10x8"), tmp_path)
    assert_close(found, gradients(plain, tmp_path, tile_by_hand))
    assert (found - gradients(plain, tmp_path)).norm() > 1e-3 * found.norm()


def test_dropout_draws_the_same_in_both_passes():
    x = torch.ones(2, 1, 4, 6, 6, requires_grad=True)
    out = by_tiles(dropout := torch.nn.Dropout(0.5), dropout, x, (2, 3, 3))
    out.sum().backward()
    torch.testing.assert_close(x.grad, out.detach())


def test_a_whole_volume_takes_about_the_memory_of_a_patch_as_forecast(tmp_path):
    sizes = {"data.shape": [16, 32, 32], "network.channels": [32, 8, 8, 8], "steps": 3}
    whole, patch = (tiny(patch=patch, **sizes) for patch in ("full", "8x16x16"))
    tiled = whole.replace(checkpointing="tiles", tile="8x16x16")
    record = run_trial(tiled, catalog(tiled), tmp_path, device="cpu")
    assert record.peak_memory_bytes == pytest.approx(record.forecast_memory_bytes, rel=0.02)
    assert record.peak_memory_bytes < 1.3 * forecast(patch).total < 0.2 * forecast(whole).total
    assert "tile" not in patch.replace(tile="8x8x8").identity()
