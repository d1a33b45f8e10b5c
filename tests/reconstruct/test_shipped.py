"""The weights that come with unrollkit, at sizes and geometries that they never saw."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import unrollkit as uk
from tests.tiny import TINY, samples, tiny
from unrollkit.settings.shipped import shipped_path
from unrollkit.training.evaluate import score_scan

SCANS = {
    "cbct": {"data.shape": [19, 37, 41], "data.detector": [30, 60], "data.views": [14]},
    "mri": {"data.shape": [9, 50, 44], "data.rates": [4], "data.coils": 4, "data.seed": 3},
    "radial": {"data.shape": [12, 30, 28], "data.spokes": [90], "data.noise": 0.01},
}


@pytest.mark.parametrize("modality", SCANS)
def test_a_shipped_model_beats_tuned_tv_in_another_geometry(tmp_path, modality):
    changes = SCANS[modality] | {"tv.iterations": 60}
    tv = uk.train(f"smoke-{modality}", out=tmp_path, method="tv", **TINY | changes)
    model, (sample,) = (
        uk.load(modality.replace("radial", "mri")),
        samples(tiny(modality, **changes), tmp_path),
    )
    assert score_scan(lambda s: [model.reconstruct(s.y, s.physics)], sample).psnr > tv.psnr + 0.2


def test_a_file_of_a_shipped_models_name_wins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(shipped_path("mri"), "cbct")
    assert uk.load("cbct").settings["modality"] == "mri"


@pytest.mark.parametrize("patch", ["8x16x16", "16x16"])
def test_training_starts_from_them_in_3d_and_2d(tmp_path, patch):
    given = {"patch": patch, "steps": 4, "lr": 1e-9, "final_lr": 0, "start": "tv"}
    given |= {"data.phantoms": 3, "data.rates": [4], "inference.passes": 1}
    fresh = uk.train("smoke-mri", out=tmp_path, **given)
    shipped = uk.train("smoke-mri", out=tmp_path, network={"weights": "shipped"}, **given)
    assert shipped.psnr > fresh.psnr + 0.3


def test_settings_that_do_not_fit_them_are_named():
    with pytest.raises(uk.UnrollkitError, match="needs network.channels"):
        tiny(start="tv", steps=7, **{"network.weights": "shipped"})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cbct", "mri"])
def test_their_script_makes_a_model_of_the_same_settings(tmp_path, name):
    script = Path(__file__).parents[2] / "studies/shipped_weights.py"
    words = [name, "--scans", "2", "--steps", "10", "--out", tmp_path]
    subprocess.run([sys.executable, script, *words], check=True)
    assert uk.load(tmp_path / f"{name}.safetensors").settings == uk.load(name).settings
    assert shipped_path(name).stat().st_size < 4e6
