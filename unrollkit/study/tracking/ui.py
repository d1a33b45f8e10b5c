"""Serves MLflow's UI for one `--out`, on the loopback interface."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.study.signals import stop_on_signals
from unrollkit.study.tracking.store import ARTIFACTS, DATABASE, connect, find_experiment, local_uri

_HOST = "127.0.0.1"
_COLUMNS = ("psnr", "ssim", "peak_memory_bytes", "seconds_per_step")


def open_ui(out: str | Path, port: int) -> int:
    """Serve until Ctrl-C or SIGTERM."""
    out = Path(out).expanduser().resolve()
    if not (out / DATABASE).is_file():
        raise UnrollkitError(f"{out} has no {DATABASE}. Run a study first, or give its --out.")
    _check_port(port)
    url = f"http://{_HOST}:{port}"
    page = url + _first_page(out)
    command = [
        *(sys.executable, "-m", "mlflow", "server", "--workers", "1"),
        *("--host", _HOST, "--port", str(port)),
        *("--backend-store-uri", local_uri(out)),
        *("--default-artifact-root", (out / ARTIFACTS).as_uri(), "--no-serve-artifacts"),
    ]
    # The job runner is several more processes, for features that a study does not use.
    environment = {**os.environ, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with stop_on_signals() as stop, tempfile.TemporaryFile("w+") as log:
        print("Starting the MLflow UI.", flush=True)
        server = subprocess.Popen(
            command, cwd=out, env=environment, stdout=log, stderr=log, process_group=0
        )
        try:
            announced = False
            while not stop and server.poll() is None:
                if not announced and (announced := _answers(url)):
                    print(f"Open {page} (Ctrl-C ends it).", flush=True)
                time.sleep(0.2)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGTERM)
            server.wait()
        if not stop:
            log.seek(0)
            raise UnrollkitError(f"The MLflow server ended: {log.read()[-1000:].strip()}")
    return 0


def _first_page(out: Path) -> str:
    """The table of runs, in the view for model training and with the scores as columns."""
    client = connect(out, None)
    if not (experiment := find_experiment(client, out)):
        return ""
    view = {"selectedColumns": [f"metrics.`{name}`" for name in _COLUMNS]}
    client.set_experiment_tag(experiment, "mlflow.sharedViewState.scores", json.dumps(view))
    return (
        f"/#/experiments/{experiment}/runs?workflowType=machine_learning&viewStateShareKey=scores"
    )


def _check_port(port: int) -> None:
    try:
        socket.create_server((_HOST, port)).close()
    except (OSError, OverflowError) as error:
        raise UnrollkitError(
            f"Cannot serve on port {port}: {error}. Give another --port."
        ) from error


def _answers(url: str) -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        direct.open(f"{url}/health", timeout=1).close()
    except OSError:
        return False
    return True
