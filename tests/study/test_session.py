import os
import subprocess
import sys

import pytest

from unrollkit.study.ray.resources import Share, allotted_cores, share, working_nodes

ON_ONE_CORE = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from unrollkit.study.ray.session import ray_session
with ray_session(None):
    import ray
    from ray._private.authentication.authentication_utils import is_token_auth_enabled
    print(ray.cluster_resources()["CPU"], is_token_auth_enabled())
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs affinities")
def test_a_first_start_counts_its_own_cores_and_is_silent_about_its_token(tmp_path):
    env = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    result = subprocess.run(
        [sys.executable, "-c", ON_ONE_CORE],
        env=env | {"HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (result.stdout, result.stderr) == ("1.0 True\n", "")


SLOW_START = """
import sys
from unrollkit.study.environment import configure_ray
configure_ray(embedded=True)
import ray
from unrollkit.cli import main

def init(**options):
    raise Exception("The current node timed out during startup. This could happen because...")

ray.init = init
sys.exit(main(["study", "patch_size", "--preset", "smoke-cbct"]))
"""


@pytest.mark.slow
def test_a_ray_that_does_not_start_in_time_gets_a_message(tmp_path):
    command = [sys.executable, "-c", SLOW_START]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 2 and "Traceback" not in ended.stderr
    assert "Ray did not start: The current node timed out during startup." in ended.stderr


FULL_DATABASE = """
from unrollkit.study.environment import configure_mlflow
configure_mlflow()
from mlflow.store.db.utils import _get_managed_session_maker
from sqlalchemy import create_engine, text
from sqlalchemy.orm import sessionmaker

managed = _get_managed_session_maker(sessionmaker(create_engine("sqlite://")), "sqlite")
try:
    with managed() as session:
        session.execute(text("PRAGMA max_page_count = 1"))
        session.execute(text("CREATE TABLE runs (name)"))
except Exception as error:
    print(error)
"""


@pytest.mark.slow
def test_a_full_database_raises_and_prints_no_traceback():
    ended = subprocess.run([sys.executable, "-c", FULL_DATABASE], capture_output=True, text=True)
    assert "disk is full" in ended.stdout and "Traceback" not in ended.stderr


@pytest.mark.parametrize(
    ("per_task", "on_node", "expected"),
    [("", "", 16), ("4", "8", 4), ("", "8", 8), ("32", "x", 16)],
)
def test_slurms_grant_counts_where_it_does_not_bind(per_task, on_node, expected, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", per_task)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", on_node)
    assert allotted_cores() == expected


def test_a_study_on_the_cpu_takes_every_node_and_no_gpu():
    nodes = [{"Alive": True, "Resources": has} for has in ({"CPU": 4, "GPU": 1}, {"CPU": 4})]
    assert share(working_nodes(nodes, use_gpus=False), 100) == Share(1, 0, 8)


COLLECTED_LATE = """
import gc
from unrollkit.study.ray.session import ray_session

class CollectsAfterShutdown:
    def __init__(self, worker):
        self.worker = worker

    def __getattr__(self, name):
        return getattr(self.worker, name)

    def shutdown_driver(self):
        self.worker.shutdown_driver()
        gc.collect()  # As any other thread may.

with ray_session(None):
    import ray
    gc.disable()
    cycle = [ray.put(0)]
    cycle.append(cycle)
    del cycle
    driver = ray._private.worker.global_worker
    driver.core_worker = CollectsAfterShutdown(driver.core_worker)
print("alive")
"""


@pytest.mark.slow
def test_garbage_that_holds_a_ray_handle_does_not_end_the_process_at_shutdown():
    ended = subprocess.run([sys.executable, "-c", COLLECTED_LATE], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (0, "alive\n")
