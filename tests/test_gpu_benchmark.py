import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def benchmark(*flags):
    command = [sys.executable, "benchmarks/gpu.py", "--rehearse", *flags]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.slow
def test_every_stage_runs_on_a_cpu():
    done = benchmark()
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    assert done.stdout.count("This stage passed") == 5


@pytest.mark.slow
def test_it_goes_on_past_a_stage_that_fails(monkeypatch):
    monkeypatch.setenv("PYTEST_ADDOPTS", "--no-such-flag")
    done = benchmark("--only", "tests", "projector")
    assert done.returncode == 1
    assert "This stage passed" in done.stdout and "Failed: tests." in done.stdout
