"""Kill the driver, a worker or a node at seeded moments of a small study, and let it finish.

Each time, the same command must end with the scores of an undisturbed run, bit for bit, and with
one finished MLflow run for each trial. It needs Linux, and kills only its own descendants.
"""

import argparse
import ctypes
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil
from _common import hardware, print_table

from unrollkit.study.environment import configure_ray
from unrollkit.study.ray.session import without_api_server
from unrollkit.study.tracking.store import connect, find_experiment

SPACE = """
name: kills
preset: smoke-cbct
set: {steps: 45, precision: fp32, save_interval: 0, validate_every: 15, data.phantoms: 6,
      data.validation: 0.34}
grid: {patch: [8x16x16]}
references: [tv]
"""
#: Every run has one worker with one thread, so that all sum in the same order.
ENVIRONMENT = {"SLURM_CPUS_PER_TASK": "1", "CUDA_VISIBLE_DEVICES": ""}
TARGETS = [("driver", "start-up"), ("driver", "report")] + [
    (victim, phase)
    for victim in ("driver", "worker", "node")
    for phase in ("preparation", "training", "validation", "scoring")
]
PATIENCE = 900
#: Every step saves a checkpoint, so a trial whose last one is older than this is validating.
PAUSE = 0.25
_PR_SET_CHILD_SUBREAPER = 36


@dataclass(frozen=True)
class Kill:
    victim: str
    phase: str
    #: How far into the phase's time in the undisturbed run.
    fraction: float


def phase_of(out: Path) -> str:
    """What the study is doing, told by its files. It is empty between two phases."""
    trials = list(out.glob("trials/*/"))
    if not trials:
        if any(out.glob("cache/*/*.partial")):
            return "preparation"
        return "" if any(out.glob("cache/scans")) else "start-up"
    unfinished = [trial for trial in trials if not (trial / "result.json").exists()]
    if not unfinished:
        return "report" if len(trials) == 2 else ""
    # The longest trial goes first, so a second one is the baseline.
    if len(trials) == 2 or (unfinished[0] / "model.safetensors").exists():
        return "scoring"
    with suppress(FileNotFoundError):
        age = time.time() - (unfinished[0] / "checkpoint.pt").stat().st_mtime
        return "validation" if age > PAUSE else "training"
    return ""


def start(folder: Path, address: str | None) -> psutil.Popen:
    (folder / "kills.yaml").write_text(SPACE)
    command = [sys.executable, "-m", "unrollkit", "study", "kills.yaml"]
    with (folder / "log.txt").open("a") as log:
        words = ["--address", address] if address else []
        return psutil.Popen([*command, *words], cwd=folder, stdout=log, stderr=log)


def watch(driver: psutil.Popen, out: Path) -> Iterator[dict[str, float]]:
    """While the driver runs: the phase that it is in, and the seconds spent in that so far."""
    spent: dict[str, float] = defaultdict(float)
    began = last = time.monotonic()
    while driver.poll() is None:
        if last - began > PATIENCE:
            raise TimeoutError(f"The study hangs: see {out.parent / 'log.txt'}")
        time.sleep(0.02)
        with suppress(FileNotFoundError):
            phase, now = phase_of(out), time.monotonic()
            spent[phase] += now - last
            last = now
            yield {phase: spent[phase]}


def victims(victim: str, driver: psutil.Popen) -> list[psutil.Process]:
    """The driver alone, the worker that is busy, or all processes of that worker's node."""
    if victim == "driver":
        return [driver]
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            title = " ".join(process.cmdline())
            if title.startswith("ray::") and process.parent().name() == "raylet":
                raylet = process.parent()
                if victim == "node":
                    return [raylet, *raylet.children(recursive=True)]
                # Ray's agents have such titles too, and a node ends with them.
                if title.startswith(("ray::TrialWorker", "ray::run_jobs")):
                    return [process]
    return []


def kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def serve_cluster(pipe: Connection) -> None:
    """A head with no CPU, on the loopback interface, and a new node for each message."""
    configure_ray(embedded=True)
    from ray.cluster_utils import Cluster

    with without_api_server():
        cluster = Cluster()
        cluster.add_node(num_cpus=0, include_dashboard=False)
        while pipe.recv():
            cluster.add_node(num_cpus=1)
            pipe.send(cluster.address)


@contextmanager
def own_processes() -> Iterator[None]:
    """Whatever is started within the block ends with it, orphans included."""
    before = set(psutil.Process().children(recursive=True))
    with tempfile.TemporaryDirectory(dir="/tmp", prefix="k", ignore_cleanup_errors=True) as short:
        os.environ["RAY_TMPDIR"] = short
        try:
            yield
        finally:
            while left := list(set(psutil.Process().children(recursive=True)) - before):
                kill(left)
                psutil.wait_procs(left, timeout=1)


def disturb(plan: Kill, delay: float, folder: Path) -> str | None:
    """Run the study through one kill. Returns how it went on, or None if the moment never came."""
    with own_processes():
        pipe, other_end = get_context("fork").Pipe()

        def add_node() -> str:
            pipe.send(True)
            if not pipe.poll(120):
                raise TimeoutError("The Ray cluster gained no node.")
            return pipe.recv()

        address = None
        if plan.victim == "node":
            get_context("fork").Process(target=serve_cluster, args=(other_end,)).start()
            address = add_node()
        driver = start(folder, address)
        for spent in watch(driver, folder / "runs"):
            if spent.get(plan.phase, -1) >= delay and (found := victims(plan.victim, driver)):
                kill(found)
                break
        else:
            return None
        if address:
            add_node()
        if driver.wait(PATIENCE) == 0:
            return "by itself"
        code = start(folder, address).wait(PATIENCE)
        return f"failed with exit code {code}" if code else "by the same command"


def scores(out: Path) -> dict[str, list[Any]]:
    records = (json.loads(path.read_text()) for path in out.glob("trials/*/result.json"))
    names = ("status", "psnr", "ssim", "val_psnr", "curve")
    return {record["trial_id"]: [record[name] for name in names] for record in records}


def has_one_run_each(out: Path) -> bool:
    client = connect(out, None)
    experiment = find_experiment(client, out)
    runs = client.search_runs([experiment]) if experiment else []
    found = sorted((run.data.tags.get("trial_id", ""), run.info.status) for run in runs)
    return found == [(trial, "FINISHED") for trial in sorted(["", *scores(out)])]


def draw(count: int, seed: int) -> list[Kill]:
    """Every victim meets every phase before any pair comes again."""
    rng = random.Random(seed)
    pairs = [pair for _ in range(count) for pair in rng.sample(TARGETS, len(TARGETS))]
    return [Kill(*pair, rng.random()) for pair in pairs[:count]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=int, nargs="+", metavar="N", help="these of the kills")
    parser.add_argument("--out", type=Path, help="keep the studies and their logs in a new folder")
    args = parser.parse_args()
    if args.kills < 1 or (args.out and args.out.exists()):
        parser.error("--kills must be at least 1, and --out must not exist yet")
    # What a killed driver leaves running then stays below this process, where it can be found.
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    os.environ.update(ENVIRONMENT)
    configure_ray(embedded=True)

    with tempfile.TemporaryDirectory() as temporary:
        root = (args.out or Path(temporary)).resolve()
        (calm := root / "undisturbed").mkdir(parents=True)
        durations: dict[str, float] = {}
        with own_processes():
            driver = start(calm, None)
            for spent in watch(driver, calm / "runs"):
                durations |= spent
        if driver.returncode:
            sys.exit((calm / "log.txt").read_text())
        print(", ".join(f"{phase or 'between'} {s:.1f} s" for phase, s in durations.items()))

        rows = []
        for number, plan in enumerate(draw(args.kills, args.seed), 1):
            if args.only and number not in args.only:
                continue
            # A run can be quicker than the undisturbed one, and pass the moment by.
            for attempt, share in enumerate((0.8, 0.3, 0)):
                (folder := root / f"{number}-{attempt}").mkdir()
                delay = share * plan.fraction * durations.get(plan.phase, 0)
                try:
                    outcome = disturb(plan, delay, folder)
                except (TimeoutError, psutil.TimeoutExpired, subprocess.TimeoutExpired):
                    outcome = "failed: it hung"
                if outcome:
                    break
            out = folder / "runs"
            checks = scores(out) == scores(calm / "runs"), has_one_run_each(out)
            sound = all(checks) and str(outcome).startswith("by ")
            verdicts = ("yes" if check else "NO" for check in checks)
            row = plan.victim, f"{delay:.1f} s into {plan.phase}", outcome or "never killed"
            rows.append((sound, (*row, *verdicts)))
            print(number, *rows[-1][1], sep=" | ", flush=True)
            if not sound:
                print((folder / "log.txt").read_text())

    print(f"\n{hardware()}\n")
    header = "Killed", "Moment", "Finished", "Same scores", "One MLflow run per trial"
    print_table(header, [row for _, row in rows])
    passed = sum(sound for sound, _ in rows)
    print(f"\n{passed} of {len(rows)} kills changed nothing.")
    return int(passed < len(rows))


if __name__ == "__main__":
    sys.exit(main())
