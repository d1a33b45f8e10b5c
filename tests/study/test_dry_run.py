"""What `--dry-run` says, and that it leaves nothing behind."""

import re

import pytest

from tests.study.running import run
from unrollkit.cli import main

NETWORK = """
import time, torch

class Slow(torch.nn.Conv3d):
    def forward(self, x):
        time.sleep(0.5 * (type(x) is torch.Tensor and self.training))
        return super().forward(x)

def make(channels, dims):
    return Slow(channels, channels, 1)
"""
SPACE = """
preset: smoke-cbct
set: {network.factory: "net.py:make", method: postprocess, steps: 7200, data.shape: 8x16x16,
      data.views: [6], data.generated: 0, start: fdk, precision: fp32}
grid: {patch: [8x8x8, 8x16x16]}
references: [fdk]
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.py").write_text(NETWORK)
    (tmp_path / "slow.yaml").write_text(SPACE)
    yield tmp_path
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["net.py", "slow.yaml"]


def test_the_cells_over_the_budget_are_marked(project, capsys):
    def skipped(budget):
        assert main(["study", "slow.yaml", "--dry-run", "--budget", budget]) == 0
        lines = capsys.readouterr().out.splitlines()
        return [line.split()[2] for line in lines if "to skip" in line]

    # A batch of two patches takes 4 kB in the one cell and 16 kB in the other, several times over.
    assert (skipped("1GB"), skipped("0.1MB")) == ([], ["8x16x16"])


def test_time_alone_is_refused(project, capsys):
    assert main(["study", "slow.yaml", "--time"]) == 2
    assert "--time needs --dry-run" in capsys.readouterr().err


@pytest.mark.slow
def test_the_hours_are_those_of_steps_that_take_half_a_second(project):
    output = run(project, "study", "slow.yaml", "--dry-run", "--time", "--set", "patch=8x8x8")
    ((_, training, _),) = re.findall(r"postprocess.*to run +(\S+) +(\S+) +(\S+)", output)
    total = float(re.search(r"about (\S+) hours", output)[1])
    assert 1 < float(training) < total < 1.3
