"""`unrollkit ui`: MLflow's UI for one `--out`, on the loopback interface."""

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
from unrollkit.files import digest
from unrollkit.study.signals import stop_on_signals
from unrollkit.study.tracking.store import ARTIFACTS, DATABASE, connect, find_experiment, local_uri

_HOST = "127.0.0.1"
#: The table's columns, as far as the runs have them, with their widths in pixels.
_COLUMNS = {
    "params.`method`": 110, "params.`patch`": 95, "params.`seed`": 70, "metrics.`val_psnr`": 100,
    "metrics.`psnr`": 100, "metrics.`external_psnr`": 125, "metrics.`memory_gib`": 120,
}  # fmt: skip


def run(out: str | Path, port: int) -> int:
    """Serve until Ctrl-C or SIGTERM."""
    out = Path(out).expanduser().resolve()
    if not (out / DATABASE).is_file():
        raise UnrollkitError(f"{out} has no {DATABASE}. Run a study first, or give its --out.")
    _check_port(port)
    url = f"http://{_HOST}:{port}"
    if not os.access(out / DATABASE, os.W_OK):
        raise UnrollkitError(f"MLflow needs to write to {out / DATABASE}. Open a copy of {out}.")
    pages = _pages(out)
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
                    first, *others = [url + page for page in pages.values()] or [url]
                    print(f"Open {first} (Ctrl-C ends it).", flush=True)
                    print("Close MLflow's Assistant panel to see all columns.", flush=True)
                    if others:
                        print("That is the latest study. Each has its own address:")
                        print(*(f"  {k}: {url}{v}" for k, v in pages.items()), sep="\n", flush=True)
                time.sleep(0.2)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGTERM)
            server.wait()
        if not stop:
            log.seek(0)
            raise UnrollkitError(f"The MLflow server ended: {log.read()[-1000:].strip()}")
    return 0


def _pages(out: Path) -> dict[str, str]:
    """For each study, the latest first, a table of its trials by falling validation PSNR."""
    client, pages = connect(out, None), {}
    if not (experiment := find_experiment(client, out)):
        return {}
    table = f"/#/experiments/{experiment}/runs?workflowType=machine_learning"
    latest = ["attributes.end_time DESC"]
    for study in client.search_runs([experiment], "tags.study_folder != ''", order_by=latest):
        name = study.data.tags["study_folder"]
        own = f"tags.`in_study.{name}` = 'true'"
        if not (trials := client.search_runs([experiment], own)):  # It only draws pictures.
            pages[name] = f"/#/experiments/{experiment}/runs/{study.info.run_id}/artifacts"
            continue
        axes = [f"params.`{key}`" for key in study.data.tags.get("axes", "").split()]
        logged = {
            f"{kind}.`{key}`"
            for run in trials
            for kind in ("params", "metrics")
            for key in getattr(run.data, kind)
        }
        columns = [key for key in dict.fromkeys([*_COLUMNS, *axes]) if key in logged]
        # A filter makes MLflow list child runs as rows of their own.
        view = {
            "searchFilter": own,
            "orderByKey": "metrics.`val_psnr`",
            "orderByAsc": False,
            "selectedColumns": columns,
            "columnOrder": ["attributes.`Run Name`", *columns],
            "columnWidths": _COLUMNS,
        }
        key = digest(name)[:8]
        client.set_experiment_tag(experiment, f"mlflow.sharedViewState.{key}", json.dumps(view))
        pages[name] = f"{table}&viewStateShareKey={key}"
    return pages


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
