"""What MLflow holds: on a server, when uploads fail, and after a move. No Ray is started."""

import json
import os
import shutil
import socket
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import yaml

import unrollkit as uk
from tests.study.running import (
    assert_mlflow_matches,
    free_port,
    mlflow_runs,
    record,
    server,
    wait_for,
)
from tests.tiny import TINY
from tests.training.test_scores import volumes
from unrollkit.cli import main
from unrollkit.study.environment import configure_mlflow
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.study.tracking.model_uri import download_model
from unrollkit.study.tracking.store import connect
from unrollkit.study.tracking.tracker import Tracker
from unrollkit.study.tracking.views import save_view, view_key
from unrollkit.training.trial import run_trial

SPACE = {
    "name": "pair",
    "preset": "smoke-cbct",
    "set": {key: value for key, value in TINY.items() if key != "patch"} | {"validate_every": 2},
    "grid": {"patch": ["8x8x8", "8x16x16"]},
    "references": [],
}


def planned(out):
    return plan_study(StudyRequest(str(out.parent / "pair.yaml"), out=str(out)))[0]


def study(out, *flags):
    return main(["study", str(out.parent / "pair.yaml"), "--out", str(out), *flags])


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Two finished trials that MLflow has not seen, and when they ran."""
    root, began = tmp_path_factory.mktemp("trained"), time.time()
    (root / "pair.yaml").write_text(yaml.safe_dump(SPACE))
    for trial in planned(root / "runs").trials.values():
        run_trial(trial.settings, trial.catalog, root / "runs", device="cpu")
    return SimpleNamespace(root=root, began=began, ended=time.time())


@pytest.fixture(scope="module")
def logged(trained, tmp_path_factory):
    out = shutil.copytree(trained.root, tmp_path_factory.mktemp("logged") / "a") / "runs"
    assert study(out) == 0
    return out


def test_the_runs_explain_themselves(logged, trained):
    client, _, runs = mlflow_runs(logged)
    best = max(runs, key=lambda run: run.data.metrics["val_psnr"])
    assert [run for run in runs if run.info.run_name.startswith("✓")] == [best]
    names = {run.info.run_name.removeprefix("✓ ") for run in runs}
    assert names == {"#1 8×8×8, Unrolled 3D", "#2 8×16×16, Unrolled 3D"}
    for run in runs:
        run_id, saved = run.info.run_id, record(logged, run.data.tags["trial_id"])
        assert run.data.metrics["memory_mib"] == round(saved["peak_memory_bytes"] / 2**20, 2)
        assert {"steps", "patch"} <= run.data.params.keys() <= {*TINY, "method", "seed"}
        assert len(run.data.metrics) <= 8
        text = run.data.tags["mlflow.note.content"]
        assert f"runs:/{run_id}" in text and f"{saved['psnr']:.2f} dB" in text
        points = sorted(
            (p.step, p.timestamp / 1000) for p in client.get_metric_history(run_id, "loss")
        )
        times = [when for _, when in points]
        assert trained.began < times[0] < times[-1] < trained.ended and times == sorted(times)
        assert len(client.get_metric_history(run_id, "val_psnr")) == 2


def test_the_uis_table_lists_the_trials_with_their_scores(logged):
    client, _, runs = mlflow_runs(logged)
    experiment = client.get_experiment(runs[0].info.experiment_id)
    saved = json.loads(experiment.tags[f"mlflow.sharedViewState.{view_key('pair')}"])
    view = json.loads(saved["state"])
    assert len(client.search_runs([experiment.experiment_id], view["searchFilter"])) == 2
    names = [column.split("`")[1] for column in view["selectedColumns"]]
    assert names == ["val_psnr", "psnr", "memory_mib", "patch"]


def test_a_trial_at_equal_voxels_has_a_column_that_tells_it_apart(tmp_path):
    grid = {"patch": ["8x8x8", "8x16x16"], "equal": ["steps", "voxels"]}
    (tmp_path / "pair.yaml").write_text(yaml.safe_dump(SPACE | {"grid": grid}))
    plan = planned(out := tmp_path / "runs")
    plan.folder.mkdir(parents=True, exist_ok=True)
    client = connect(out, None)
    from unrollkit.study.tracking.runs import Runs  # `connect` must configure MLflow first.

    runs = Runs(client, plan)
    for trial in plan.trials.values():
        runs.send(trial)
    logged = mlflow_runs(out)[2]
    assert [r.data.params["patch"] for r in logged if "voxels" in r.data.params] == ["8x8x8"]
    assert "params.`voxels`" in save_view(client, mlflow_runs(out)[1][0])["selectedColumns"]


@pytest.mark.parametrize("has_id_file", [True, False])
def test_a_copy_stands_alone(logged, tmp_path, has_id_file):
    """Earlier releases wrote no id file."""
    out = shutil.copytree(logged.parent, tmp_path / "é 100% #1") / "runs"
    if not has_id_file:
        (out / "mlflow.id").unlink()
    client, _, runs = mlflow_runs(out)
    assert all(run.info.artifact_uri.startswith(out.as_uri()) for run in runs)
    uri, saved = f"runs:/{runs[0].info.run_id}", record(out, runs[0].data.tags["trial_id"])
    assert uk.load(download_model(uri, out, None)).settings["patch"] == saved["settings"]["patch"]
    assert uk.evaluate(uri, runs=out, tv={"weight": 1})["psnr"][0] == pytest.approx(saved["psnr"])
    assert study(out) == 0
    assert_mlflow_matches(out / "pair")
    assert {r.info.run_id for r in mlflow_runs(out)[2]} == {r.info.run_id for r in runs}
    assert all(r.info.artifact_uri.startswith(logged.as_uri()) for r in mlflow_runs(logged)[2])


def test_external_scores_reach_a_run_that_was_logged_before(logged, tmp_path):
    out = shutil.copytree(logged.parent, tmp_path / "b") / "runs"
    plan, more, expected = planned(out), volumes(tmp_path / "more", "de"), {}
    tracker = Tracker(plan, None)
    tracker.flush()
    for trial in plan.trials.values():
        trial.catalog = trial.catalog.with_external(trial.settings, more, None)
        trial.end(run_trial(trial.settings, trial.catalog, out, device="cpu"))
        expected[trial.id] = trial.record.external[trial.catalog.external_key].metrics["psnr"]
    tracker.flush()
    runs = mlflow_runs(out)[2]
    assert {r.data.tags["trial_id"]: r.data.metrics["external_psnr"] for r in runs} == expected


@pytest.fixture
def slow_store():
    """An artifact store that takes three seconds over a file of a MiB or more, and what it got."""
    stored = []

    class Store(BaseHTTPRequestHandler):
        def do_PUT(self):
            size = len(self.rfile.read(int(self.headers["Content-Length"])))
            time.sleep(3 * (size >= 2**20))
            stored.append(size)
            self.send_response(200)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Store) as store:
        threading.Thread(target=store.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{store.server_port}/files", stored
        store.shutdown()


def test_a_large_model_gets_the_time_that_its_upload_takes(
    trained, slow_store, tmp_path, monkeypatch
):
    out, (uri, stored) = shutil.copytree(trained.root, tmp_path / "a") / "runs", slow_store
    plan = planned(out)
    (plan.having("done")[0].folder / "model.safetensors").write_bytes(bytes(2**23))
    client = connect(out, database := f"sqlite:///{tmp_path}/server.db")
    (out / "mlflow.id").write_text("0" * 16)
    client.create_experiment("served", uri, {"out_id": "0" * 16})
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "2")
    tracker = Tracker(plan, database)
    tracker.flush()
    assert not tracker.error and stored.count(2**23) == 1
    assert os.environ["MLFLOW_HTTP_REQUEST_TIMEOUT"] == "2"


def test_an_upload_that_times_out_holds_up_no_other(logged, tmp_path, monkeypatch):
    from unrollkit.study.tracking.runs import Runs

    plan = planned(shutil.copytree(logged.parent, tmp_path / "a") / "runs")
    monkeypatch.setattr("unrollkit.study.tracking.tracker._PATIENCE_SECONDS", 0)
    monkeypatch.setattr(Runs, "upload", upload := Mock(side_effect=[TimeoutError(), None]))
    Tracker(plan, None).flush()
    assert [call.args[0] for call in upload.call_args_list] == plan.having("done")


@pytest.mark.slow
def test_a_server_that_rejects_uploads_gets_all_else_and_the_files_later(trained, tmp_path, capsys):
    out, port = shutil.copytree(trained.root, tmp_path / "a") / "runs", free_port()
    uri, store = f"http://127.0.0.1:{port}", tmp_path / "store"
    store.write_text("A file where the server needs a folder.")
    configure_mlflow()
    command = [sys.executable, "-m", "mlflow", "server", "--workers", "1", "--port", str(port)]
    command += ["--host", "127.0.0.1", "--backend-store-uri", "sqlite:///server.db"]
    command += ["--artifacts-destination", str(store / "artifacts")]
    with server(command, tmp_path, os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}):
        wait_for(lambda: socket.socket().connect_ex(("127.0.0.1", port)) == 0)
        assert study(out, "--tracking-uri", uri) == 0
        assert "MLflow is incomplete" in capsys.readouterr().out
        assert_mlflow_matches(out / "pair", uri)

        store.unlink()
        out = out.parent.rename(tmp_path / "moved") / "runs"
        assert study(out, "--tracking-uri", uri) == 0
        assert "MLflow is incomplete" not in capsys.readouterr().out
        assert_mlflow_matches(out / "pair", uri)
        client, (parent,), runs = mlflow_runs(out, uri)
        assert len(connect(out, uri).search_experiments(filter_string="tags.out_id != ''")) == 1
        assert "report.html" in [file.path for file in client.list_artifacts(parent.info.run_id)]
        for run in runs:
            files = [file.path for file in client.list_artifacts(run.info.run_id)]
            assert files == ["model.safetensors", "result.json", "slices"]
        # From another machine, which has none of the study's files.
        far = {"runs": tmp_path / "empty", "tracking_uri": uri}
        table = uk.evaluate(f"runs:/{run.info.run_id}", **far)
        assert table["psnr"][0] == pytest.approx(run.data.metrics["psnr"])
    assert not (out / "mlflow.db").exists()
