"""A whole study on an embedded Ray, and what can be done with it afterwards."""

import ipaddress
import json
import shutil
import urllib.request

import psutil
import pytest

from tests.study.running import (
    SPACE,
    Driver,
    alive,
    assert_mlflow_matches,
    free_port,
    manifest,
    mlflow_runs,
    results,
    wait_for,
)
from unrollkit.cli import main
from unrollkit.errors import UnrollkitError
from unrollkit.study.request import StudyRequest
from unrollkit.study.run import execute
from unrollkit.study.tracking.model_uri import download_model


def test_every_trial_has_a_row_and_a_run(finished):
    rows = results(finished.out / "pair").values()
    assert sorted((row["patch"], row["status"], row["memory_kind"]) for row in rows) == [
        ("8x16x16", "done", "cpu_tensors"),
        ("8x8x16", "done", "cpu_tensors"),
    ]
    assert_mlflow_matches(finished.out / "pair")
    client, (parent,), children = mlflow_runs(finished.out)
    assert "report.html" in [file.path for file in client.list_artifacts(parent.info.run_id)]
    for child in children:
        assert child.data.params["steps"] == "48"
        assert child.data.tags["version.torch"]
        assert client.list_artifacts(child.info.run_id, "slices")


def test_timing_counts_the_work_done(finished):
    timing = manifest(finished.out / "pair")["timing"]
    assert 0 < timing["busy_seconds"] < timing["wall_seconds"] * timing["workers"]


def test_output_has_the_table_and_the_next_command_and_no_ray_noise(finished):
    for expected in ("[2/2]", "PSNR", "results.csv", "unrollkit ui --out"):
        assert expected in finished.output
    for noise in ("INFO", "WARNING", "Warning", "pid=", "Tune", "\x1b"):
        assert noise not in finished.output


def test_listens_on_loopback_only_and_starts_no_dashboard(finished):
    listening = [s.laddr.ip for s in finished.sockets if s.status == psutil.CONN_LISTEN]
    assert any("raylet" in command for command in finished.commands) and listening
    for host in listening + [s.raddr.ip for s in finished.sockets if s.raddr]:
        assert ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback
    assert not [command for command in finished.commands if "dashboard.py" in command]
    assert not [command for command in finished.commands if "ray-dashboard" in command]


def test_leaves_nothing_outside_out(finished):
    assert not list(finished.cwd.iterdir())
    assert not list(finished.root.rglob("mlruns"))
    assert len(list(finished.root.iterdir())) == 4
    wait_for(lambda: not any(map(alive, finished.processes)), seconds=30)


def test_the_same_study_started_twice_is_refused(finished):
    assert "already running" in finished.second_start
    assert "Traceback" not in finished.second_start


def test_dry_run_shows_that_a_new_value_adds_only_its_cell(finished, monkeypatch, capsys):
    monkeypatch.chdir(finished.cwd)
    assert main([*finished.words, "--set", "patch=[8x16x16,16x16]", "--dry-run"]) == 0
    output = capsys.readouterr().out
    states = {
        line.split()[2]: line.split(maxsplit=3)[3].strip() for line in output.splitlines()[2:-1]
    }
    assert states == {"8x16x16": "done", "16x16": "to run"}
    assert "No data are left to prepare" in output


def test_another_study_reuses_trials_and_their_runs(finished, tmp_path, capsys):
    out = tmp_path / "runs"
    shutil.copytree(finished.out / "trials", out / "trials")
    for name in ("first", "second", "first"):
        (tmp_path / "space.yaml").write_text(SPACE.replace("name: pair", f"name: {name}"))
        assert execute(StudyRequest(str(tmp_path / "space.yaml"), out=str(out)))[1] == 0
    assert "Ray" not in capsys.readouterr().out
    assert results(out / "first") == results(out / "second")
    _, parents, children = mlflow_runs(out)
    assert (len(parents), len(children)) == (2, 2)
    assert all({"in_study.first", "in_study.second"} <= run.data.tags.keys() for run in children)


def test_a_model_comes_back_from_its_run(finished):
    trial_id, row = next(iter(results(finished.out / "pair").items()))
    path = download_model(f"runs:/{row['mlflow_run_id']}", finished.out, None)
    saved = finished.out / "trials" / trial_id / "model.safetensors"
    assert path.read_bytes() == saved.read_bytes()
    parent = manifest(finished.out / "pair")["mlflow_run_id"]
    for uri, cause in [
        (f"runs:/{parent}", "has no model"),
        (f"runs:/{'0' * 32}", "Cannot fetch"),
        ("runs:/latest", "names no MLflow run"),
    ]:
        with pytest.raises(UnrollkitError, match=cause):
            download_model(uri, finished.out, None)


@pytest.mark.slow
def test_ui_serves_the_runs_and_ends_cleanly(finished):
    port = free_port()
    run_id = manifest(finished.out / "pair")["mlflow_run_id"]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with Driver(finished.cwd, "ui", "--out", finished.out, "--port", port) as driver:
        driver.until(lambda: f"Open http://127.0.0.1:{port}/#/experiments/" in driver.output)
        url = f"http://127.0.0.1:{port}/api/2.0/mlflow/artifacts/list?run_id={run_id}"
        with direct.open(url) as response:
            assert "results.csv" in [file["path"] for file in json.load(response)["files"]]
        family = driver.family()
        driver.process.terminate()
        driver.finish()
    wait_for(lambda: not any(map(alive, family)), seconds=30)
