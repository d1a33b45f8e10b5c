"""Runs `unrollkit study` as a user would, and reads back what it leaves."""

import csv
import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import psutil

from unrollkit.study.tracking.store import connect, find_experiment

#: The recipe on the least data. Studies that have them can share the cache of `finished`.
DATA = "data: {phantoms: 3, shape: 8x16x16, detector: 12x24, views: [6]}"
#: Two trials that save a checkpoint at every step.
SPACE = f"""
name: pair
preset: smoke-cbct
set: {{steps: 48, precision: fp32, save_interval: 0, validate_every: 18, unroll_depth: 1, {DATA}}}
grid: {{patch: [8x16x16, 8x8x16]}}
references: []
"""
#: One worker with one thread, as each further worker imports torch again.
ONE_CORE = {"SLURM_CPUS_PER_TASK": "1"}
PATIENCE = 1800
_SLOW_CHECKPOINTS = """
import os, time

def replace(source, target, replace=os.replace, **options):
    replace(source, target, **options)
    if str(target).endswith("checkpoint.pt") and os.path.exists(__file__):
        time.sleep(2)

os.replace = replace
"""


@contextmanager
def slow_checkpoints():
    """An environment in which, until the block ends, trials last long enough to be interrupted."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sitecustomize.py").write_text(_SLOW_CHECKPOINTS)
        path = os.pathsep.join(filter(None, [folder, os.getenv("PYTHONPATH")]))
        yield ONE_CORE | {"PYTHONPATH": path}


class Driver:
    """A running `unrollkit` command. Leaving the block ends all that it started."""

    def __init__(self, folder, *words, env=None):
        # MLflow turns its telemetry off by itself under pytest and CI; a user has neither.
        inherited = {k: v for k, v in os.environ.items() if k not in ("CI", "PYTEST_CURRENT_TEST")}
        self._log = tempfile.TemporaryFile("a+", encoding="utf-8")  # noqa: SIM115
        self._start = partial(
            psutil.Popen,
            [sys.executable, "-m", "unrollkit", *map(str, words)],
            cwd=folder,
            env={**inherited, "CUDA_VISIBLE_DEVICES": "", **(env or {})},
            stdout=self._log,
            stderr=subprocess.STDOUT,
        )
        self.process, self._restarts = self._start(), 3

    def _ended(self):
        """On a busy machine Ray can miss its own time limit. A user would then try again."""
        if self.process.poll() == 2 and "Ray did not start" in self.output and self._restarts:
            self._log.truncate(0)
            self.process, self._restarts = self._start(), self._restarts - 1
        return self.process.poll() is not None

    def __enter__(self):
        return self

    def __exit__(self, *error):
        if self.process.poll() is None:
            for process in self.family():
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self.process.wait()
        self._log.close()

    def family(self):
        return [self.process, *self.process.children(recursive=True)]

    @property
    def output(self):
        self._log.seek(0)
        return self._log.read()

    def until(self, condition):
        def holds():
            assert not self._ended(), self.output
            return condition()

        return wait_for(holds)

    def finish(self, exit_code=0):
        wait_for(self._ended)
        assert self.process.returncode == exit_code, self.output
        return self.output


def run(folder, *words, exit_code=0, env=None):
    with Driver(folder, *words, env=env) as driver:
        return driver.finish(exit_code)


def wait_for(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def fresh_copy(finished_out, folder):
    """A new `--out` beside the space, with the prepared data and nothing else."""
    (folder / "pair.yaml").write_text(SPACE)
    shutil.copytree(finished_out / "cache", folder / "runs" / "cache")
    return folder / "runs"


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return response.read()


def manifest(study_folder):
    path = study_folder / "study.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {"trials": []}


def training(study_folder):
    """The entries of the trials that have a worker and two checkpoints."""
    return [
        entry
        for entry in manifest(study_folder)["trials"]
        if "worker" in entry
        and (study_folder.parent / "trials" / entry["trial_id"] / "checkpoint.previous.pt").exists()
    ]


def results(study_folder):
    with (study_folder / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["trial_id"]: row for row in csv.DictReader(file)}


def record(out, trial_id):
    return json.loads((out / "trials" / trial_id / "result.json").read_text(encoding="utf-8"))


def mlflow_runs(out, tracking_uri=None):
    """The client, the studies' runs, and the trials' runs."""
    client = connect(out, tracking_uri)
    runs = client.search_runs([find_experiment(client, out)])
    children = [run for run in runs if "trial_id" in run.data.tags]
    return client, [run for run in runs if "trial_id" not in run.data.tags], children


def assert_mlflow_matches(study_folder, tracking_uri=None):
    """One finished run for each trial, with the saved scores and each point of the curve once."""
    out, rows = study_folder.parent, results(study_folder)
    client, parents, children = mlflow_runs(out, tracking_uri)
    assert [parent.info.status for parent in parents] == ["FINISHED"]
    assert sorted(run.data.tags["trial_id"] for run in children) == sorted(rows)
    for run in children:
        run_id, saved = run.info.run_id, record(out, run.data.tags["trial_id"])
        assert run.info.status == "FINISHED"
        assert run.data.tags["mlflow.parentRunId"] == parents[0].info.run_id
        assert rows[saved["trial_id"]]["mlflow_run_id"] == run_id
        for name in ("psnr", "ssim", "val_psnr", "peak_memory_bytes", "seconds_per_step"):
            assert run.data.metrics.get(name) == saved[name]
        for name in ("loss", "val_psnr"):
            expected = [(point["step"], point[name]) for point in saved["curve"] if name in point]
            if name == "val_psnr":
                expected.append((saved["settings"].get("steps", 0), saved["val_psnr"]))
            history = client.get_metric_history(run_id, name)
            assert sorted((point.step, point.value) for point in history) == expected


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def server(command, folder, env, stdout=None):
    """A helper process that ends, with its children, when the block does."""
    process = psutil.Popen(
        command, cwd=folder, env=env, stdin=subprocess.PIPE, stdout=stdout, text=True
    )
    try:
        yield process
    finally:
        for member in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.communicate()
