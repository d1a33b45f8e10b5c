"""What cannot work is refused before any work, with the cause and its remedy."""

import shutil
import sys
import urllib.error
from types import SimpleNamespace

import pytest
import torch
from deepinv.models import DRUNet

import unrollkit as uk
from tests.data.layouts import write_walnuts
from tests.tiny import TINY, tiny
from unrollkit.cli import doctor, main
from unrollkit.operators.cone_beam.backends import resolve_backend
from unrollkit.study import run as study_run
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.study.workload import (
    groups_to_run,
    skip_what_cannot_fit,
    skip_what_is_not_installed,
)
from unrollkit.training import gpus, preflight


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    def download(*args, **kwargs):
        raise urllib.error.URLError("no network")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    monkeypatch.setattr(torch.hub, "download_url_to_file", download)
    monkeypatch.setattr(study_run, "ray_session", lambda _: pytest.fail("Ray was started"))
    preflight._fetch.cache_clear()
    yield
    preflight._fetch.cache_clear()


def planned(grid):
    space = {"preset": "smoke-cbct", "grid": grid, "references": ["fdk"]}
    study = plan_study(StudyRequest("study", space=space))[0]
    return study, groups_to_run(study, None)


@pytest.mark.parametrize("command", [["train"], ["study", "unroll_depth"]])
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.shape=[4000,4000,4000]", "Preparing its data is forecast to need"),
        ("network.channels=[4096,4096,4096,4096]", "training is forecast to need"),
    ],
)
def test_what_fits_no_machine_is_refused_at_once(
    command, setting, message, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(gpus, "_host_memory", lambda: 2**34)
    words = ["--preset", "smoke-cbct", "--set", setting, "--set", "unroll_depth=1"]
    assert main([*command, *words]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "runs" / "trials").exists()


def test_the_papers_preparation_is_compared_with_the_gpu(monkeypatch, capsys):
    monkeypatch.setattr(study_run, "has_gpu", lambda: True)
    monkeypatch.setattr("unrollkit.training.device.choose_device", lambda _: "cuda")
    monkeypatch.setattr(study_run, "capacity", lambda device: {"cuda": 16 * 2**30}[device])
    words = ["study", "unroll_depth", "--preset", "paper-cbct", "--set", "network.weights=null"]
    assert main([*words, "--set", "method=unrolled"]) == 2
    assert "GiB, and the device has 16.0 GiB" in capsys.readouterr().err


def test_only_the_cells_that_cannot_fit_are_skipped():
    study, groups = planned({"data.shape": [[16, 32, 32], [4000, 4000, 4000]]})
    skip_what_cannot_fit(study, groups, 2**34)
    states = [(t.settings.data.shape[0], t.status) for t in study.trials.values()]
    assert sorted(states) == [(16, "waiting")] * 2 + [(4000, "skipped")] * 2


def test_a_cache_that_the_disk_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(uk.UnrollkitError, match="the disk has 0.0 MiB free"):
        uk.train("smoke-cbct", **TINY)


def test_weights_that_cannot_be_downloaded_stop_a_study_before_ray(capsys):
    assert main(["study", "unroll_depth", "--preset", "paper-cbct"]) == 2
    file = preflight.downloaded_file("network.weights")
    assert f"curl -fL --create-dirs -o '{file}' https://" in capsys.readouterr().err

    # deepinv itself then finds the file there.
    file.parent.mkdir(parents=True, exist_ok=True)
    torch.save({"marker": torch.ones(1)}, file)
    preflight._fetch.cache_clear()
    assert preflight._fetch("network.weights") == ""
    with pytest.raises(RuntimeError, match="marker"):
        DRUNet(1, 1, nc=(1, 1, 1, 1), pretrained="download")


def test_a_baseline_whose_weights_cannot_be_downloaded_is_skipped():
    study, groups = planned([{"method": "dpir", "dpir.weights": "deepinv"}])
    skip_what_is_not_installed(study, groups)
    (skipped,) = study.having("skipped")
    assert "ram.pth.tar" in skipped.record.reason and len(study.having("waiting")) == 1


def test_a_cufinufft_without_its_libraries_is_found_where_it_would_be_used(
    tmp_path, monkeypatch, capsys
):
    (tmp_path / "cufinufft.py").write_text("raise ImportError('Could not find cufinufft library')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cufinufft", raising=False)
    preflight.check_installed(tiny("radial"), "cpu")
    preflight.check_installed(tiny("mri"), "cuda")
    with pytest.raises(uk.UnrollkitError, match="pip install nvidia-cuda-runtime-cu12"):
        preflight.check_installed(tiny("radial"), "cuda")
    assert not doctor._check_nufft() and "LD_LIBRARY_PATH" in capsys.readouterr().out


def test_a_gpu_without_astra_takes_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "astra", None)
    assert resolve_backend("paper", "cuda") == "triton"


def test_reconstruct_projects_with_the_back_end_that_it_is_given(tmp_path, monkeypatch):
    def solve(y, physics, *args):
        raise uk.UnrollkitError(used.append(physics.backend))

    (walnut,), used = write_walnuts(tmp_path, 1, views=8), []
    monkeypatch.setattr("unrollkit.cli.reconstruct.solve", solve)
    main(["reconstruct", str(walnut), "--backend", "triton", "--out", "x.npy"])
    assert used == ["triton"]


def test_a_model_that_is_cut_short_is_trained_again():
    path = uk.train("smoke-cbct", **TINY).model_path
    whole = path.read_bytes()
    path.write_bytes(whole[:-100])
    with pytest.warns(UserWarning, match="cut short"):
        uk.train("smoke-cbct", **TINY)
    assert len(path.read_bytes()) == len(whole) and uk.load(path)


@pytest.mark.parametrize("command", [["train"], ["study", "unroll_depth"]])
def test_a_setting_that_nothing_uses_is_named_before_any_work(command, capsys):
    words = ["--set", "data.coils=7", "--set", "data.shape=[4000,4000,4000]"]
    assert main([*command, *words, "--set", "unroll_depth=1"]) == 2
    assert "Given but unused" in capsys.readouterr().out


def test_plan_says_when_the_detector_is_too_coarse_for_the_volume(capsys):
    words = ["plan", "--preset", "smoke-cbct", "--set", "data.shape=16x64x64", "--set"]
    for detector, said in (("16x32", True), ("24x96", False)):
        assert main([*words, f"data.detector={detector}"]) == 0
        assert ("--set data.detector=24x96" in capsys.readouterr().out) == said
