"""Studies on a cluster that they join, and on an MLflow server."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from tests.study.running import (
    SPACE,
    Driver,
    assert_mlflow_matches,
    free_port,
    fresh_copy,
    manifest,
    mlflow_runs,
    record,
    results,
    server,
    training,
    wait_for,
)
from unrollkit.errors import UnrollkitError
from unrollkit.study.environment import configure_mlflow
from unrollkit.study.ray.resources import Share, share, working_nodes
from unrollkit.study.request import StudyRequest
from unrollkit.study.run import execute

ON_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
CHECK_NODES = """
import sys
from pathlib import Path
from unrollkit.study.ray.session import ray_session
with ray_session(sys.argv[1]):
    import ray
    from unrollkit.study.signals import Stop
    from unrollkit.study.ray.tasks import check_nodes
    check_nodes(ray.nodes(), [sys.argv[2]], Path.cwd(), Stop())
"""


@pytest.fixture
def cluster(tmp_path):
    note = tmp_path / "cluster.json"
    command = [sys.executable, "-m", "tests.study.two_nodes", note]
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as short:
        env = {k: v for k, v in os.environ.items() if k != "CUDA_VISIBLE_DEVICES"}
        with server(command, Path(__file__).parents[2], env | {"RAY_TMPDIR": short}) as process:
            wait_for(lambda: note.exists() or process.poll() is not None)
            yield process, json.loads(note.read_text())


@pytest.mark.slow
def test_gpus_are_pinned_and_a_lost_node_loses_no_trial(finished, cluster, tmp_path):
    if shutil.which("nvidia-smi"):
        pytest.skip("its logical GPUs would stand for real ones")
    process, nodes = cluster
    missing = subprocess.run(
        [sys.executable, "-c", CHECK_NODES, nodes["address"], tmp_path / "scans"],
        cwd=tmp_path,
        env=os.environ | ON_LOOPBACK,
        capture_output=True,
        text=True,
    )
    for node in ("head", "second"):
        assert f"{nodes[node][:8]}) lacks the data at {tmp_path / 'scans'}" in missing.stderr

    out = fresh_copy(finished.out, tmp_path)
    words = ["study", "pair.yaml", "--address", nodes["address"]]
    words += ["--set", "patch=[8x16x16,8x8x16,8x16x8]"]

    def on_second_node():
        return [e for e in training(out / "pair") if e["worker"]["node"] == nodes["second"]]

    with Driver(tmp_path, *words, env=ON_LOOPBACK) as driver:
        (lost,) = driver.until(on_second_node)
        print(file=process.stdin, flush=True)
        assert "The trial is retried" in driver.finish()
    assert [row["status"] for row in results(out / "pair").values()] == ["done"] * 3
    assert_mlflow_matches(out / "pair")

    workers = {entry["trial_id"]: entry["worker"] for entry in manifest(out / "pair")["trials"]}
    assert workers.pop(lost["trial_id"])["node"] == nodes["head"]
    one, other = workers.values()
    assert max(one["started"], other["started"]) < min(one["ended"], other["ended"])
    assert sorted([one["gpus"], other["gpus"]]) == [["0"], ["1"]]


@pytest.mark.slow
def test_a_server_that_was_down_is_filled_in_by_the_next_run(finished, tmp_path, capsys):
    out, port = tmp_path / "runs", free_port()
    shutil.copytree(finished.out / "trials", out / "trials")
    (tmp_path / "pair.yaml").write_text(SPACE)
    uri = f"http://127.0.0.1:{port}"
    request = StudyRequest(str(tmp_path / "pair.yaml"), out=str(out), tracking_uri=uri)

    assert execute(request)[1] == 0
    assert "MLflow is incomplete" in capsys.readouterr().out
    for trial_id, row in results(out / "pair").items():
        assert float(row["psnr"]) == pytest.approx(record(out, trial_id)["psnr"], abs=1e-3)

    def listening():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    configure_mlflow()
    command = [sys.executable, "-m", "mlflow", "server", "--workers", "1", "--port", str(port)]
    command += ["--host", "127.0.0.1", "--backend-store-uri", "sqlite:///server.db"]
    with server(command, tmp_path, os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}):
        wait_for(listening)
        assert execute(request)[1] == 0
        assert_mlflow_matches(out / "pair", uri)
        client, _, children = mlflow_runs(out, uri)
        files = client.list_artifacts(children[0].info.run_id)
        assert "model.safetensors" in [file.path for file in files]
    assert not (out / "mlflow.db").exists()


def node(cpus, gpus=0, alive=True):
    return {"Alive": alive, "Resources": {"CPU": cpus, **({"GPU": gpus} if gpus else {})}}


@pytest.mark.parametrize(
    ("nodes", "trials", "expected"),
    [
        ([node(2)], 10, Share(1, 0, 2)),
        ([node(16)], 3, Share(5, 0, 3)),
        ([node(16), node(4), node(64, alive=False)], 2, Share(4, 0, 2)),
        ([node(8), node(32, 4), node(12, 4)], 100, Share(3, 1, 8)),
        ([node(2, 4)], 100, Share(0.5, 1, 4)),
    ],
)
def test_a_share_can_always_be_had(nodes, trials, expected):
    assert share(working_nodes(nodes), trials) == expected


def test_a_cluster_without_cpus_is_refused():
    with pytest.raises(UnrollkitError, match="no trial could ever start"):
        working_nodes([node(0, 2), node(8, alive=False)])
