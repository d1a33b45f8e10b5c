import os
import shutil

import nibabel
import numpy as np
import pytest
import torch

import unrollkit as uk
from tests.data.layouts import write_calgary, write_walnuts
from tests.tiny import TINY, samples, tiny
from unrollkit.data.catalog import catalog
from unrollkit.data.resample import resample_file
from unrollkit.training.evaluate import score_scan


def volumes(folder, count=3):
    folder.mkdir()
    for index in range(count):
        np.save(folder / f"v{index}.npy", np.random.default_rng(index).random((8, 16, 16), "f4"))
    return folder


def test_resampling_restores_a_ball_with_thick_slices(tmp_path):
    z, y, x = np.ogrid[-9.5:10, -29.5:30, -29.5:30]
    ball = np.where((3 * z) ** 2 + y**2 + x**2 < 24**2, 0, -1000).astype("f4")
    nibabel.save(nibabel.Nifti1Image(ball.T, np.diag([1, 1, 3, 1])), tmp_path / "ball.nii")
    fine, region, _ = resample_file(tmp_path / "ball.nii", (40, 30, 30), 1, False)
    inside = fine > 500
    assert [int(inside.any(dim=d).sum()) for d in ((1, 2), (0, 2), (0, 1))] == [24, 24, 24]
    assert region == uk.Box((5, 0, 0), (30, 30, 30)) and fine.min() == 0


def test_the_cache_goes_by_content(tmp_path):
    folder = volumes(tmp_path / "a")

    def fingerprint(path):
        return catalog(tiny(**{"data.path": path}), tmp_path / "cache").fingerprint

    first = fingerprint(folder)
    assert fingerprint(shutil.copytree(folder, tmp_path / "moved")) == first
    stat = (folder / "v1.npy").stat()
    np.save(folder / "v1.npy", np.load(folder / "v1.npy") * 2)
    os.utime(folder / "v1.npy", ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert fingerprint(folder) != first


def test_ct_is_measured_on_a_finer_grid_with_the_stated_noise(tmp_path):
    clean, noisy = (samples(tiny(**{"data.noise": n}), tmp_path)[0] for n in (0, 0.05))
    y = clean.read("y")
    assert 1e-3 < (clean.physics.A(clean.read("target")) - y).norm() / y.norm() < 0.15
    assert float((noisy.read("y") - y).norm() / y.norm()) == pytest.approx(0.05, rel=0.1)


def test_fully_sampled_noiseless_mri_gives_back_the_target(tmp_path):
    (sample,) = samples(tiny("mri", **{"data.rates": [1], "data.noise": 1e-9}), tmp_path)
    torch.testing.assert_close(sample.read("start"), sample.read("target"), atol=1e-4, rtol=0)
    assert score_scan(lambda s: [s.problem.start], sample).psnr > 80


def test_padding_is_not_scored(tmp_path):
    folder = tmp_path / "thin"
    folder.mkdir()
    for index in range(3):
        image = np.random.default_rng(index).random((16, 8, 8), "f4")
        nibabel.save(nibabel.Nifti1Image(image, np.eye(4)), folder / f"{index}.nii")
    (sample,) = samples(tiny(**{"data.path": folder}), tmp_path)
    assert sample.region == uk.Box((0, 4, 0), (8, 8, 16))


@pytest.mark.parametrize("modality, write", [("cbct", write_walnuts), ("mri", write_calgary)])
def test_the_papers_presets_run_on_small_copies_of_its_data(tmp_path, modality, write):
    write(tmp_path / "data", 3)
    small = {key: TINY[key] for key in ("steps", "patch", "network.channels")}
    small |= {"network.blocks": 1, "network.weights": None, "fit.steps": 2, "unroll_depth": 1}
    small |= {"data.views": [30], "data.centre_radius": 2, "inference.passes": 1}
    where = {"data": tmp_path / "data", "out": tmp_path}
    run = uk.train(f"paper-{modality}", **where, **small)
    labels = ["30_views"] if modality == "cbct" else ["R5", "R10"]
    assert all(np.isfinite(run.metrics[f"psnr_{label}"]) for label in labels)
    direct = {"cbct": "fdk", "mri": "rss"}[modality]
    floor, tv = (
        uk.train(f"smoke-{modality}", **where, method=method, **{"data.centre_radius": 2}).psnr
        for method in (direct, "tv")
    )
    assert tv > floor > 10


def test_the_real_volumes_are_recognised_and_split(real_data):
    ct = catalog(tiny(**{"data.path": real_data / "ct_volumes"}))
    assert sum(map(len, ct.split.values())) == 5 and all(ct.split.values())
    mr = catalog(tiny("mri", **{"data.path": real_data / "mr_volumes", "data.groups": "stroke*"}))
    assert mr.split["test"] == ["seg3d_MR"]
