"""`uk.evaluate` and `unrollkit evaluate`."""

import csv
import json
import pickle
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from deepinv.physics import Blur
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio

import unrollkit as uk
from tests.tiny import RECIPE, TINY
from tests.training.test_scores import volumes
from unrollkit.cli import main
from unrollkit.training.step import Trainer

pytestmark = pytest.mark.filterwarnings("ignore:Given but unused")
PARTS = """
import pathlib, torch
pathlib.Path(__file__).with_name("ran").touch()
def make(channels, dims):
    return torch.nn.Conv3d(channels, channels, 1)
def nrmse(x, target):
    return (x - target).norm() / target.norm()
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


def train(out, modality="cbct", **changes):
    return uk.train(f"smoke-{modality}", out=out, **TINY | changes)


def mean(table, method="unrolled", column="psnr"):
    return table[table["method"] == method][column].mean()


@pytest.mark.parametrize("modality, changes", [("cbct", RECIPE), ("mri", {"approximation": True})])
def test_unchanged_it_gives_the_runs_scores_and_so_do_the_files(
    out, tmp_path, monkeypatch, modality, changes
):
    run, before = train(out, modality, **changes), set(out.glob("trials/*"))
    monkeypatch.delattr(Trainer, "step")
    table = uk.evaluate(run.folder, save=tmp_path)
    assert set(out.glob("trials/*")) == before
    assert (mean(table), mean(table, column="ssim")) == pytest.approx((run.psnr, run.ssim))
    assert mean(table, "tv") == pytest.approx(train(out, modality, method="tv").psnr)
    for row in table.itertuples():
        x, truth = np.load(row.file), np.load(row.reference_file)
        assert peak_signal_noise_ratio(truth, x, data_range=truth.max()) == pytest.approx(row.psnr)
    with pytest.raises(uk.UnrollkitError, match="exists"):
        uk.evaluate(run, save=tmp_path)


def test_other_views_and_noise_retune_tv_and_move_the_scores(out):
    run, changes = train(out), {"views": 12, "noise": 0.002}
    table = uk.evaluate(run, data=changes)
    assert set(table["sampling"]) == {"12_views"} and mean(table) > run.psnr + 0.5
    tv = train(out, method="tv", **{f"data.{key}": value for key, value in changes.items()})
    assert mean(table, "tv") == pytest.approx(tv.psnr)
    assert mean(uk.evaluate(run, data={"noise": 0.5})) < run.psnr - 0.5


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"steps": 9}, "steps was settled by training"),
        ({"data": {"rates": 4}}, "data.rates has no effect"),
        ({"veiws": 4}, "Unknown setting"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(out, changes, message):
    with pytest.raises(uk.UnrollkitError, match=message):
        uk.evaluate(train(out), **changes)


def test_a_folder_is_scored_whole_but_for_what_the_run_saw(tmp_path, capsys):
    own, out = volumes(tmp_path / "own", "abc"), tmp_path / "runs"
    run = train(out, **{"data.path": own, "data.test": ["c"]})
    other = volumes(tmp_path / "other", "ad=")
    words = ["evaluate", run.folder, "--data", other, "--out", tmp_path / "s.csv"]
    assert main([*map(str, words)]) == 0
    assert "Left out a," in capsys.readouterr().out
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert sorted((row["method"], row["volume"]) for row in rows) == [
        (method, name) for method in ("tv", "unrolled") for name in ("'=", "d")
    ]
    assert main([*map(str, words)]) == 2

    moved = own.rename(tmp_path / "moved")
    with pytest.raises(uk.UnrollkitError, match="moved or changed"):
        uk.evaluate(run)
    assert mean(uk.evaluate(run.folder, data=moved)) == pytest.approx(run.psnr)
    with pytest.warns(UserWarning, match="Left out a,"), pytest.warns(match="needs tv.weight"):
        assert set(uk.evaluate(run.folder, data=other)["method"]) == {"unrolled"}


def test_the_users_own_code_is_found_again_but_none_that_came_with_a_run(tmp_path):
    (tmp_path / "parts.py").write_text(PARTS)
    own = {"network.factory": f"{tmp_path}/parts.py:make", "metrics": f"{tmp_path}/parts.py:nrmse"}
    run = train(tmp_path / "runs", **own)
    assert mean(uk.evaluate(run.folder), column="nrmse") == pytest.approx(run.metrics["nrmse"])

    copy, result = (
        (tmp_path / "parts.py").rename(run.folder / "parts.py"),
        run.folder / "paths.json",
    )
    result.write_text(result.read_text().replace(f"{tmp_path}/parts.py", str(copy)))
    with pytest.raises(uk.UnrollkitError, match="Name it: --set network.factory"):
        uk.evaluate(run.folder)
    assert not (run.folder / "ran").exists()
    with pytest.warns(UserWarning, match="nrmse"):
        table = uk.evaluate(run.folder, network={"factory": f"{copy}:make"})
    assert mean(table) == pytest.approx(run.psnr) and (run.folder / "ran").exists()


def test_no_code_runs_that_lies_beside_a_received_run_or_in_the_data(tmp_path, monkeypatch):
    project, here = tmp_path / "project", tmp_path / "here"
    data = volumes(project, "abc")
    (project / "parts.py").write_text(PARTS)
    run = train(project / "runs", **{"network.factory": f"{project}/parts.py:make"})
    (project / "ran").unlink()
    with pytest.raises(uk.UnrollkitError, match="Name it"):
        uk.evaluate(run.folder, data=data)
    monkeypatch.chdir(project.rename(here))
    with pytest.raises(uk.UnrollkitError, match="Name it"):
        uk.evaluate("runs")
    assert not (here / "ran").exists()


def test_the_table_replaces_no_other_file_and_holds_no_full_path(out, tmp_path):
    run = train(out)
    words = ["evaluate", str(run.folder), "--overwrite", "--set", "tv.weight=0.1", "--out"]
    (tmp_path / "study.json").touch()
    (tmp_path / "results.csv").write_text("a study's")
    for file in (run.model_path, run.folder / "result.json", tmp_path / "results.csv"):
        before = file.read_bytes()
        assert main([*words, str(file)]) == 2 and file.read_bytes() == before
    assert main([*words, str(tmp_path / "new.csv"), "--save", str(tmp_path / "images")]) == 0
    row = next(csv.DictReader((tmp_path / "new.csv").read_text().splitlines()))
    assert row["file"].startswith("images/") and (tmp_path / row["file"]).is_file()


def test_a_run_with_the_users_operator(out):
    blur = Blur(filter=torch.ones(1, 1, 3, 3, 3) / 27, padding="circular")
    run = train(out, physics=blur)
    table = uk.evaluate(run)
    assert mean(table) == pytest.approx(run.psnr) and set(table["sampling"]) == {"simulated"}
    assert "inverse crime" in table.attrs["notes"][0]
    assert mean(uk.evaluate(pickle.loads(pickle.dumps(run)), physics=blur)) == mean(table)


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_a_released_run(release, tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "released" / release, tmp_path / "out")
    (result,) = out.glob("trials/*/result.json")
    table = uk.evaluate(out, tv={"weight": 0.1})
    stored = json.loads(result.read_text())
    assert table["psnr"][table["method"] != "tv"].mean() == pytest.approx(stored["psnr"], abs=0.01)


def test_training_goes_on_from_a_finished_run(out):
    first = train(out, method="postprocess", start="fdk", steps=30, lr=1e-2)
    longer = train(out, start="fdk", steps=30, **{"network.weights": first.model_path})
    assert longer.val_psnr > first.val_psnr


@pytest.mark.parametrize("modality", ["cbct", "mri"])
def test_saved_volumes_lie_where_their_source_does(out, tmp_path, modality):
    place = np.array([[0, -1.0, 0, 31], [0, 0, 2, -7], [-1.5, 0, 0, 12], [0, 0, 0, 1]])
    offsets = np.indices((44, 61, 23)).T - [17, 36, 12]
    blob = np.exp(-np.square(offsets * [1.5, 1, 2] / 9).sum(-1)).T.astype("f4")
    (data := tmp_path / "data").mkdir()
    nibabel.save(nibabel.Nifti1Image(blob, place), data / "a.nii")
    table = uk.evaluate(train(out, modality), data=data, save=tmp_path / "saved")
    saved = nibabel.load(Path(table["reference_file"][0]).with_suffix(".nii.gz"))
    centre = ndimage.center_of_mass(saved.get_fdata() ** 2)
    # Cutting a finer k-space, as the simulation of MRI does, moves an image by a quarter voxel.
    slack = min(saved.header.get_zooms()) * (0.3 if modality == "mri" else 0.06)
    np.testing.assert_allclose(saved.affine @ [*centre, 1], place @ [17, 36, 12, 1], atol=slack)
