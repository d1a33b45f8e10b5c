from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

import unrollkit as uk
from tests.tiny import RECIPE, TINY, samples, tiny
from unrollkit.training.evaluate import as_image
from unrollkit.training.metrics import score


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.mark.parametrize(
    "modality, changes",
    [
        ("cbct", {}),
        ("cbct", {"approximation": True}),
        ("mri", {"patch": "16x16"}),
        ("cbct", RECIPE),
        ("mri", RECIPE),
    ],
)
def test_a_loaded_model_gives_the_runs_score_in_any_units(out, modality, changes):
    run = uk.train(f"smoke-{modality}", out=out, **TINY | changes)
    (sample,) = samples(tiny(modality, **changes), out)
    model, y = uk.load(run.model_path), sample.read("y")
    volume = model.reconstruct(y, sample.physics)
    psnr, ssim = score(*(as_image(x, sample) for x in (volume, sample.read("reference"))), "volume")
    assert (psnr, ssim) == pytest.approx((run.psnr, run.ssim), abs=1e-4)
    scaled = model.reconstruct(torch.cat([y, y * 4096]), sample.physics)
    torch.testing.assert_close(scaled[1:] / 4096, volume)


def test_the_wrong_kind_of_scan_is_refused(out):
    model = uk.load(uk.train("smoke-cbct", out=out, **TINY).model_path)
    (sample,) = samples(tiny("mri"), out)
    with pytest.raises(uk.UnrollkitError, match="trained for cone-beam CT.*multi-coil MRI"):
        model.reconstruct(sample.read("y"), sample.physics)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_other_files_are_refused_and_never_unpickled(tmp_path):
    path = tmp_path / "model.safetensors"
    torch.save(Trap(tmp_path / "sprung"), path)
    with pytest.raises(uk.UnrollkitError, match="never unpickled"):
        uk.load(path)
    assert not (tmp_path / "sprung").exists()
    save_file({"w": torch.ones(1)}, path)
    with pytest.raises(uk.UnrollkitError, match="not a model saved by unrollkit"):
        uk.load(path)
    save_file({"w": torch.ones(1)}, path, {"unrollkit_format_version": "99"})
    with pytest.raises(uk.UnrollkitError, match="format version 99"):
        uk.load(path)
