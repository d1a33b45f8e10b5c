"""One study lives through GPUs that join late, a busy one, a lost node and a failed preparation."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from tests.study.running import Driver, alive, manifest, mlflow_runs, results, run, server

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(bool(shutil.which("nvidia-smi")), reason="its logical GPUs would be real"),
]

ON_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
PARTS = """
import os, sys, time
from pathlib import Path
import torch
from deepinv.physics import LinearPhysics

def operator(shape, broken=False):
    def apply(x, **_):
        if sys.argv[0].endswith("default_worker.py"):
            if not sys.modules["ray"].get_runtime_context().get_actor_id():
                Path(ROOT, f"prepared-{os.getpid()}").touch()
            if broken:
                raise ValueError("no calibration")
        return x * (1 + broken)
    return LinearPhysics(A=apply, A_adjoint=apply)

class Network(torch.nn.Conv3d):
    def forward(self, x):
        if "ray.tune" in sys.modules:
            ray = sys.modules["ray"]
            here = f"{ray.get_runtime_context().get_node_id()} {list(map(int, ray.get_gpu_ids()))}"
            if here == Path(ROOT, "busy").read_text() or here.endswith("[]"):
                raise torch.OutOfMemoryError("CUDA out of memory")
            while not Path(ROOT, "go").exists():
                time.sleep(0.1)
        return super().forward(x)

def network(channels, dims):
    return Network(channels, channels, 1)
"""
SPACE = """
name: late
preset: smoke-cbct
set: {network.factory: "parts.py:network", operator.factory: "parts.py:operator", steps: 2,
      patch: 8x8x8, data.shape: 8x16x16, data.phantoms: 3, precision: fp32}
grid: [{seed: [0, 1, 2, 3]}, {operator.options.broken: true}]
references: []
"""
CHECK_NODES = """
import sys
from pathlib import Path
from unrollkit.study.ray.session import ray_session
with ray_session(sys.argv[1]):
    import ray
    from unrollkit.study.signals import Stop
    from unrollkit.study.ray.nodes import check_nodes
    check_nodes(ray.nodes(), [sys.argv[2]], Path.cwd(), Stop())
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A function that commands the cluster, which begins as a head with no GPU."""
    command, root = [sys.executable, "-m", "tests.study.nodes"], Path(__file__).parents[2]
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as short:
        env = {k: v for k, v in os.environ.items() if k != "CUDA_VISIBLE_DEVICES"}
        with server(command, root, env | {"RAY_TMPDIR": short}, subprocess.PIPE) as process:

            def ask(*words):
                print(*words, file=process.stdin, flush=True)
                line = next(line for line in process.stdout if line.startswith("answer"))
                return json.loads(line.removeprefix("answer"))

            yield ask


@pytest.fixture(scope="module")
def seen(cluster, tmp_path_factory):
    root = tmp_path_factory.mktemp("late")
    (root / "parts.py").write_text(f"ROOT = {str(root)!r}\n{PARTS}")
    (root / "late.yaml").write_text(SPACE)
    seen = SimpleNamespace(root=root, folder=root / "runs" / "late", address=cluster("address", 0))
    seen.words = ["study", "late.yaml", "--address", seen.address]
    impatient = ["study", "patch_size", "--preset", "paper-mri", "--address", seen.address]
    impatient += ["--gpu-wait", "0.01", "--out", "impatient"]
    seen.impatient = run(root, *impatient, exit_code=2, env=ON_LOOPBACK)

    def running_on(node):
        entries = manifest(seen.folder)["trials"]
        running = [entry for entry in entries if entry.get("status") == "running"]
        return [entry for entry in running if entry["worker"]["node"] == node]

    with Driver(root, *seen.words, "--set", "device=cuda", env=ON_LOOPBACK) as driver:
        driver.until(lambda: "Waiting for a GPU" in driver.output and cluster("demand", "GPU"))
        seen.first = cluster("add", 2)
        (root / "busy").write_text(f"{seen.first} [0]")
        driver.until(lambda: "is set aside" in driver.output)
        seen.preparers = [int(path.name.partition("-")[2]) for path in root.glob("prepared-*")]
        left = [pid for pid in seen.preparers if psutil.pid_exists(pid)]
        seen.lingering = [pid for pid in left if alive(psutil.Process(pid))]
        driver.until(lambda: cluster("demand", "GPU"))
        second = seen.second = cluster("add", 1)
        (seen.lost,) = driver.until(lambda: running_on(second))
        cluster("remove", second)
        driver.until(lambda: "died. The trial is retried" in driver.output)
        (root / "go").touch()
        seen.output = driver.finish(exit_code=1)
    seen.rows, seen.entries = results(seen.folder), manifest(seen.folder)["trials"]
    return seen


def test_the_papers_preset_waits_for_a_gpu_only_so_long(seen):
    assert "Waiting for a GPU" in seen.impatient and "within 0.01 minutes" in seen.impatient
    assert not (seen.root / "impatient" / "cache" / "scans").exists()


def test_a_node_that_joins_late_gets_a_trial_and_loses_none(seen):
    assert seen.rows[seen.lost["trial_id"]]["status"] == "done"


def test_the_processes_that_prepared_on_a_gpu_are_gone_when_trials_train(seen):
    assert seen.preparers and not seen.lingering


def test_the_trials_of_a_busy_gpu_run_elsewhere(seen):
    assert f"(node {seen.first[:8]}) is set aside" in seen.output
    done = [entry for entry in seen.entries if "status" not in entry]
    assert [(e["worker"]["node"], e["worker"]["gpus"]) for e in done] == [(seen.first, ["1"])] * 4
    runs = mlflow_runs(seen.folder.parent)[2]
    assert sorted(run.info.status for run in runs) == ["FAILED", *["FINISHED"] * 4]


def test_a_failed_preparation_fails_only_the_trial_that_needs_it(seen):
    (failed,) = [entry for entry in seen.entries if "status" in entry]
    assert failed["status"] == "failed" and failed["settings"]["operator.options.broken"]
    assert "no calibration" in failed["reason"]


def test_a_study_without_a_gpu_says_so_and_fails_if_no_network_was_trained(seen):
    words = [*seen.words, "--set", "device=cpu", "--set", "seed=9"]
    words += ["--set", "operator.options.broken=false"]
    output = run(seen.root, *words, exit_code=1, env=ON_LOOPBACK)
    assert output.index("This study uses no GPU") < output.index("Running trials")
    assert "No trial that trains a network has finished: 1 out_of_memory." in output


def test_a_node_that_lacks_the_data_is_named_and_a_lost_one_is_not(seen, tmp_path):
    command = [sys.executable, "-c", CHECK_NODES, seen.address, tmp_path / "scans"]
    ended = subprocess.run(
        command, cwd=tmp_path, env=os.environ | ON_LOOPBACK, capture_output=True, text=True
    )
    assert f"{seen.first[:8]}) lacks the data at {tmp_path / 'scans'}" in ended.stderr
    assert f"{seen.second[:8]})" not in ended.stderr
