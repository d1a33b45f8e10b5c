"""Put small studies through seeded faults, and let them finish.

A fault kills the driver, a worker, a node or the MLflow server, or fills the disk. Each study meets
up to ten. It must then have the scores of an undisturbed study, bit for bit, and one finished
MLflow run for each trial. The studies alternate between an embedded Ray with the local store, and a
cluster with a server. Ctrl-C prints the result of the studies that have ended.

It needs Linux. It kills only its own descendants, and the disk is a small one in memory, which it
mounts in a namespace of its own.
"""

import argparse
import ctypes
import errno
import itertools
import json
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import get_context
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil
from _common import hardware, print_table

from unrollkit.study.environment import configure_mlflow, configure_ray
from unrollkit.study.ray.session import without_api_server
from unrollkit.study.tracking.store import connect, find_experiment

SPACE = """
name: kills
preset: smoke-cbct
set: {steps: 45, precision: fp32, save_interval: 0, validate_every: 9, data.phantoms: 6,
      data.validation: 0.34}
grid: {patch: [8x16x16]}
references: [tv]
"""
#: Every run has one worker with one thread, so that all sum in the same order.
ENVIRONMENT = {
    "SLURM_CPUS_PER_TASK": "1",
    "CUDA_VISIBLE_DEVICES": "",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
}
#: In the order in which a study meets them. Training and validation alternate.
PHASES = {
    "start-up": 0,
    "preparation": 1,
    "training": 2,
    "validation": 2,
    "scoring": 3,
    "report": 4,
}
FAULTS_PER_STUDY = 10
#: A trial is given up when its worker dies for the fourth time in one run of the command.
DEATHS = 3
DISK_BYTES = 2**26
PATIENCE = 900
#: On a busy machine, Ray can miss its own fixed time limit for starting a node.
_ATTEMPTS = 8
_PR_SET_CHILD_SUBREAPER = 36


@dataclass
class Fault:
    victim: str
    phase: str
    #: How far into the phase it comes, from 0 to 1.
    fraction: float
    #: The phase that it did come in, and how the study went on.
    moment: str = ""
    outcome: str = "by itself"


def phase_of(out: Path) -> str:
    """What the study is doing, told by its files."""
    trials = list(out.glob("trials/*/"))
    if not trials:
        return "preparation" if any(out.glob("cache/scans")) else "start-up"
    unfinished = [trial for trial in trials if not (trial / "result.json").exists()]
    if not unfinished and len(trials) == 2:
        return "report"
    # The longest trial goes first, so a second one is the baseline.
    if len(trials) == 2 or (trials[0] / "model.safetensors").exists():
        return "scoring"
    with suppress(FileNotFoundError):
        saved, scored = (trials[0] / f"checkpoint.{end}" for end in ("pt", "scores.json"))
        if scored.stat().st_mtime > saved.stat().st_mtime:
            return "validation"
    return "training"


def last_write(out: Path) -> int:
    """When a cache entry, a checkpoint or a score was last written."""
    times = [0]
    for name in ("cache", "trials"):
        with suppress(FileNotFoundError), os.scandir(out / name) as folders:
            times += [folder.stat().st_mtime_ns for folder in folders]
    return max(times)


def wait_until(condition: Callable[[], Any]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.04)


def kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def busy_worker() -> psutil.Process | None:
    for process in reversed(psutil.Process().children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            if " ".join(process.cmdline()).startswith(("ray::TrialWorker", "ray::run_jobs")):
                return process
    return None


def serve_cluster(pipe: Connection) -> None:
    """A head with no CPU, on the loopback interface, and a new node for each message."""
    from ray.cluster_utils import Cluster

    def add(**options: Any) -> None:
        for _ in range(_ATTEMPTS):
            with suppress(Exception):
                cluster.add_node(**options)
                return

    with without_api_server():
        cluster = Cluster()
        add(num_cpus=0, include_dashboard=False)
        while pipe.recv():
            add(num_cpus=1, wait=False)
            pipe.send(cluster.address)


@contextmanager
def own_processes() -> Iterator[None]:
    """Whatever is started within the block ends with it, orphans included."""
    with tempfile.TemporaryDirectory(dir="/tmp", prefix="k", ignore_cleanup_errors=True) as short:
        os.environ["RAY_TMPDIR"] = short
        try:
            yield
        finally:
            while left := psutil.Process().children(recursive=True):
                kill(left)
                psutil.wait_procs(left, timeout=1)


class Study:
    """One study in a folder of its own, and the processes that serve it."""

    def __init__(self, folder: Path, remote: bool) -> None:
        self.folder, self.out, self.log = folder, folder / "disk" / "runs", folder / "log.txt"
        self.out.parent.mkdir(parents=True)
        mount = ["mount", "-t", "tmpfs", "-o", f"size={DISK_BYTES}", "small", str(self.out.parent)]
        subprocess.run(mount, check=True)
        (folder / "kills.yaml").write_text(SPACE)
        self.words, self.uri, self.attempts = ["--out", str(self.out)], None, _ATTEMPTS
        if remote:
            with socket.create_server(("127.0.0.1", 0)) as free:
                self.port = free.getsockname()[1]
            self.uri = f"http://127.0.0.1:{self.port}"
            self.start_server()
            wait_until(self.server_listens)  # First, so as not to slow the start of Ray.
            self.pipe, other_end = get_context("fork").Pipe()
            get_context("fork").Process(target=serve_cluster, args=(other_end,)).start()
            self.words += ["--address", self.add_node(), "--tracking-uri", self.uri]
        self.start()

    def spawn(self, file: Path, *words: str) -> psutil.Popen:
        with file.open("a") as log:
            command = [sys.executable, "-m", *words]
            return psutil.Popen(command, cwd=self.folder, stdout=log, stderr=log)

    def start(self) -> None:
        self.said, self.deaths = self.log.stat().st_size if self.log.exists() else 0, 0
        self.driver = self.spawn(self.log, "unrollkit", "study", "kills.yaml", *self.words)

    def start_server(self) -> None:
        words = ["--workers", "1", "--host", "127.0.0.1", "--port", str(self.port)]
        words += ["--backend-store-uri", "sqlite:///../server.db"]
        self.server = self.spawn(self.folder / "server.txt", "mlflow", "server", *words)

    def server_listens(self) -> bool:
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False

    def add_node(self) -> str:
        self.pipe.send(True)
        wait_until(self.pipe.poll)
        return self.pipe.recv()

    def ended(self) -> bool:
        if self.driver.poll() == 2 and "Ray did not start" in self.output() and self.attempts:
            self.attempts -= 1
            self.start()
        return self.driver.poll() is not None

    def output(self) -> str:
        """What the last run of the command has printed."""
        return self.log.read_bytes()[self.said :].decode(errors="replace")

    def wait_for(self, fault: Fault, durations: dict[str, float]) -> None:
        """Until the study is at work again, and at the fault's moment or past it."""
        writes, seen = 1 + int(3 * fault.fraction), last_write(self.out)

        def due() -> bool:
            nonlocal writes, seen
            if seen == (seen := last_write(self.out)):
                return False
            phase = phase_of(self.out)
            writes -= phase == fault.phase or PHASES[phase] > PHASES[fault.phase]
            return writes <= 0 or phase == "report"

        if (phase := phase_of(self.out)) != "report" and fault.phase != "start-up":
            wait_until(lambda: self.ended() or due())
            phase = phase_of(self.out)
        # These two phases write nothing to count.
        seconds = 0.8 * durations[phase] if phase in durations else 0.05
        deadline = time.monotonic() + fault.fraction * seconds
        wait_until(lambda: self.ended() or time.monotonic() > deadline)

    def strike(self, fault: Fault) -> None:
        fault.moment = phase_of(self.out)
        worker = busy_worker() if fault.victim in ("worker", "node") else None
        if fault.victim == "server":
            kill([self.server, *self.server.children(recursive=True)])
            self.server.wait()
            wait_until(lambda: not self.server_listens())
            self.start_server()  # It is away for the seconds that it takes to start.
        elif fault.victim == "disk":
            self.fill_disk(fault)
        elif worker and self.deaths < DEATHS:
            self.deaths += 1
            raylet = worker.parent()
            kill([raylet, *raylet.children(recursive=True)] if fault.victim == "node" else [worker])
            if fault.victim == "node":
                self.add_node()
        else:
            fault.victim, fault.outcome = "driver", "by the same command"
            kill([self.driver])
            self.driver.wait()
            self.start()

    def fill_disk(self, fault: Fault) -> None:
        """It stays full until the study has stopped, which must say why and show no traceback."""
        ballast = self.out.parent / "ballast"
        with ballast.open("wb", buffering=0) as file:
            try:
                for _ in range(2 * DISK_BYTES // 2**16):
                    file.write(bytes(2**16))
            except OSError as error:
                assert error.errno == errno.ENOSPC
        wait_until(self.ended)
        ballast.unlink()
        said = self.output()
        explained = any(words in said for words in ("is full", "No space left", "disk has"))
        sound = "Traceback" not in said and (explained or self.driver.returncode == 0)
        fault.outcome = "by the same command" if sound else "failed to say why"
        self.start()

    def finish(self) -> int:
        wait_until(self.ended)
        if self.uri:
            wait_until(self.server_listens)
        if self.driver.returncode == 0 and "MLflow is incomplete" in self.output():
            self.start()
            wait_until(self.ended)
        return self.driver.returncode

    def scores(self) -> dict[str, list[Any]]:
        records = (json.loads(path.read_text()) for path in self.out.glob("trials/*/result.json"))
        names = ("status", "psnr", "ssim", "val_psnr", "curve")
        return {record["trial_id"]: [record[name] for name in names] for record in records}

    def has_one_run_each(self) -> bool:
        client, scores = connect(self.out, self.uri), self.scores()
        experiment = find_experiment(client, self.out)
        runs = client.search_runs([experiment]) if experiment else []
        found = [
            (trial, run.info.status, trial and run.data.metrics.get("psnr"))
            for run in runs
            for trial in [run.data.tags.get("trial_id", "")]
        ]
        expected = [(trial, "FINISHED", values[1]) for trial, values in sorted(scores.items())]
        return sorted(found) == [("", "FINISHED", ""), *expected]


def draw(rng: random.Random, remote: bool) -> Iterator[Fault]:
    """Every victim meets every phase before any pair comes again."""
    victims = ("driver", "worker", "disk", *("node", "server") * remote)
    pairs = [
        (victim, phase)
        for victim, phase in itertools.product(victims, PHASES)
        if victim not in ("worker", "node") or phase not in ("start-up", "report")
    ]
    while True:
        yield from (Fault(*pair, rng.random()) for pair in rng.sample(pairs, len(pairs)))


def undisturbed(folder: Path) -> tuple[dict[str, list[Any]], dict[str, float]]:
    """Its scores, and the seconds of its first and last phase."""
    with own_processes():
        study, times = Study(folder, remote=False), [time.monotonic()]
        for reached in (last_write, lambda out: len(list(out.glob("trials/*/result.json"))) == 2):
            wait_until(lambda reached=reached: study.ended() or reached(study.out))  # type: ignore[misc]
            times.append(time.monotonic())
        if study.finish():
            sys.exit(study.output())
    return study.scores(), {"start-up": times[1] - times[0], "report": time.monotonic() - times[2]}


def disturbed(
    folder: Path, remote: bool, faults: list[Fault], durations: dict[str, float]
) -> tuple[dict[str, list[Any]], bool]:
    """Its scores, and whether MLflow has them. A fault that comes too late gets no `moment`."""
    with own_processes():
        study, last = Study(folder, remote), faults[0]
        try:
            for fault in sorted(faults, key=lambda fault: PHASES[fault.phase]):
                study.wait_for(fault, durations)
                if study.ended():
                    break
                study.strike(last := fault)
            if code := study.finish():
                last.outcome = f"failed with exit code {code}"
        except TimeoutError:
            last.outcome = "failed: it hung"
        last.moment = last.moment or "start-up"
        return study.scores(), study.has_one_run_each()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="keep the studies' logs in a new folder")
    parser.add_argument("--unshared", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.kills < 1 or (args.out and args.out.exists()):
        parser.error("--kills must be at least 1, and --out must not exist yet")
    if not args.unshared:
        signal.signal(signal.SIGINT, lambda *_: None)  # The child answers it.
        with tempfile.TemporaryDirectory() as temporary:
            unshare = ["unshare", "--mount", *["--map-root-user"] * bool(os.geteuid())]
            words = [*sys.argv, "--unshared", "--out", str(args.out or Path(temporary, "kills"))]
            return subprocess.run([*unshare, sys.executable, *words]).returncode
    # What a killed driver leaves running then stays below this process, where it can be found.
    ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    os.environ.update(ENVIRONMENT)
    configure_ray(embedded=True)
    configure_mlflow()

    root, rng = args.out.resolve(), random.Random(args.seed)
    expected, durations = undisturbed(root / "undisturbed")
    draws, passed = (draw(rng, False), draw(rng, True)), 0
    rows: list[tuple[str, ...]] = []
    for number in itertools.count(1):
        if (left := args.kills - len(rows)) <= 0:
            break
        faults = list(itertools.islice(draws[number % 2], min(left, FAULTS_PER_STUDY)))
        try:
            scores, logged = disturbed(root / str(number), bool(number % 2), faults, durations)
        except KeyboardInterrupt:
            break
        checks = scores == expected, logged
        for fault in sorted((f for f in faults if f.moment), key=lambda f: PHASES[f.moment]):
            verdicts = ("yes" if check else "NO" for check in checks)
            rows.append((fault.victim, f"study {number}, {fault.moment}", fault.outcome, *verdicts))
            passed += all(checks) and fault.outcome.startswith("by ")
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)

    print(f"{hardware()}\n")
    print_table(("Killed", "Moment", "Finished", "Same scores", "One MLflow run per trial"), rows)
    print(f"\n{passed} of {len(rows)} faults, in {number - 1} studies, changed nothing.")
    return int(passed < args.kills)


if __name__ == "__main__":
    sys.exit(main())
