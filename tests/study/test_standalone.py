"""A study's folder works without the files that it was made from, wherever it is put."""

import json
import shutil

import numpy as np
import pytest
import torch

import unrollkit as uk
from tests.study.running import Driver, fetch, free_port, manifest, mlflow_runs, results, run
from tests.study.test_plan import write_volumes
from unrollkit.cli import main
from unrollkit.cli.parser import _parser
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.study.standalone import keep_inputs
from unrollkit.study.tracking.model_uri import download_model

PARTS = """
import os, pathlib
import torch
from sizes import SIDE

if "RAN" in os.environ:
    pathlib.Path(os.environ["RAN"]).touch()

def make(channels, dims):
    return torch.nn.Conv3d(channels, channels, SIDE, padding=SIDE // 2)

def nrmse(x, target):
    return float((x - target).norm() / target.norm())
"""
SPACE = """
preset: smoke-cbct
set: {network.factory: "nets/parts.py:make", metrics: ["nets/parts.py:nrmse"], steps: 2,
      patch: 8x8x8, data.shape: 8x16x16, data.views: [6], data.detector: 12x24, data.phantoms: 3,
      tv.iterations: 3, precision: fp32}
grid: {seed: [0, 1]}
references: [tv]
"""


@pytest.fixture
def project(tmp_path):
    (tmp_path / "project" / "nets").mkdir(parents=True)
    for name, text in {
        "nets/parts.py": PARTS,
        "nets/sizes.py": "SIDE = 3",
        "mine.yaml": SPACE,
    }.items():
        (tmp_path / "project" / name).write_text(text)
    return tmp_path / "project"


def test_the_kept_command_plans_the_same_trials_after_a_move(project, tmp_path, monkeypatch):
    write_volumes(project / "runs" / "volumes")
    (project / "parts.py").write_text(PARTS.replace("from sizes import SIDE", "SIDE = 1"))
    torch.save(torch.nn.Conv3d(1, 1, 1).state_dict(), project / "first.pt")
    monkeypatch.chdir(project)
    overrides = ["network.factory=[parts.py:make,nets/parts.py:make]", "network.weights=first.pt"]
    request = StudyRequest("mine.yaml", data="runs/volumes", overrides=overrides, seeds=1)
    study = plan_study(request)[0]
    command = keep_inputs(request, study.folder)
    assert str(project) not in " ".join(command) + (study.folder / "space.yaml").read_text()

    moved = shutil.move(project / "runs", tmp_path / "moved") / study.folder.name
    monkeypatch.chdir(moved)
    shutil.rmtree(project)
    flags = vars(_parser().parse_args(command[1:]))
    del flags["command"]
    again = plan_study(StudyRequest(**flags))[0]
    assert (list(again.trials), again.folder) == (list(study.trials), moved)
    assert len(again.trials) == 5 and keep_inputs(StudyRequest(**flags), moved) == command


@pytest.mark.slow
def test_a_moved_study_opens_reruns_and_takes_an_external_set(project, tmp_path, monkeypatch):
    run(project, "study", "mine.yaml")
    out = shutil.move(project / "runs", tmp_path / "handed over")
    shutil.rmtree(project)
    folder, before = out / "mine", results(out / "mine")
    (first, row), (second, _) = [item for item in before.items() if item[1]["method"] == "unrolled"]
    models = {key: out / "trials" / key / "model.safetensors" for key in (first, second)}
    written = models[first].stat().st_mtime_ns
    assert 0 < float(row["nrmse"]) < 1

    monkeypatch.setenv("RAN", str(tmp_path / "ran"))
    assert main(["report", "--out", str(out)]) == 0
    path = download_model(f"runs:/{row['mlflow_run_id']}", out, None)
    model = uk.load(path, network=lambda c, dims: torch.nn.Conv3d(c, c, 3, padding=1))
    assert model and path.read_bytes() == models[first].read_bytes()
    port = free_port()
    with Driver(tmp_path, "ui", "--out", out, "--port", port) as ui:
        ui.until(lambda: f"http://127.0.0.1:{port}" in ui.output)
        query = f"path=model.safetensors&run_uuid={row['mlflow_run_id']}"
        assert fetch(f"http://127.0.0.1:{port}/get-artifact?{query}") == path.read_bytes()
    assert not (tmp_path / "ran").exists()

    words = manifest(folder)["command"][1:]
    said = run(folder, *words)
    assert "3 trials, 3 already done" in said and "Ray" not in said
    assert results(folder) == before and len(mlflow_runs(out)[2]) == 3

    (tmp_path / "scans").mkdir()
    np.save(tmp_path / "scans" / "ball.npy", np.pad(np.ones((4, 8, 8)), [(2, 2), (4, 4), (4, 4)]))
    models[second].write_bytes(models[second].read_bytes()[:-8])
    said = run(folder, *words, "--external", tmp_path / "scans")
    assert f"{models[second]} is cut short" in said
    assert models[first].stat().st_mtime_ns == written
    after, runs = results(folder), {run.info.run_id: run for run in mlflow_runs(out)[2]}
    for key, row in after.items():
        assert float(row["psnr"]) == pytest.approx(float(before[key]["psnr"]), abs=1e-3)
        saved = json.loads((out / "trials" / key / "result.json").read_text())
        (external,) = saved["external"].values()
        assert [score["volume"] for score in external["scores"]] == ["ball"]
        logged = runs[row["mlflow_run_id"]].data.metrics["external_psnr"]
        assert float(row["external_psnr"]) == pytest.approx(external["metrics"]["psnr"], abs=1e-3)
        assert logged == external["metrics"]["psnr"]
    assert "Ray" not in run(folder, *manifest(folder)["command"][1:])
