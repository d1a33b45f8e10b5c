"""Studies on an MLflow server, and how a cluster's resources are shared."""

import os
import shutil
import socket
import sys
from contextlib import suppress

import pytest

from tests.study.running import (
    SPACE,
    assert_mlflow_matches,
    free_port,
    mlflow_runs,
    record,
    results,
    server,
    wait_for,
)
from unrollkit.errors import UnrollkitError
from unrollkit.study.environment import configure_mlflow
from unrollkit.study.ray.resources import Share, share, working_nodes
from unrollkit.study.request import StudyRequest
from unrollkit.study.run import execute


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
