"""A user's network, operator and method, and a new modality, from outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import unrollkit as uk
from tests.study.running import PATIENCE, mlflow_runs, results, run
from tests.tiny import TINY, samples, tiny
from unrollkit.cli import main
from unrollkit.settings.code import UserFunction
from unrollkit.study.plan import plan_study
from unrollkit.study.request import StudyRequest
from unrollkit.training.evaluate import score_scan

PARTS = """
import torch
from deepinv.physics import Blur
from torch import nn
from layers import convolution

SHARE = torch.ones(())

def make(channels, dims, width=2):
    conv = convolution(dims)
    return nn.Sequential(
        conv(channels, width), nn.BatchNorm3d(width), nn.Dropout(0.1), conv(width, channels)
    )

def blur(shape, side=3):
    return Blur(filter=torch.rand(1, 1, side, side, side), padding="circular")

def solve(y, physics):
    return SHARE * physics.A_adjoint(y) / physics.filter.sum() ** 2
"""
LAYERS = """
from torch import nn

def convolution(dims):
    return lambda a, b: (nn.Conv3d if dims == 3 else nn.Conv2d)(a, b, 3, padding=1)
"""
SPACE = """
name: mine
preset: smoke-cbct
set: {operator.factory: "parts.py:blur", steps: 3, patch: 8x8x8, data.shape: 8x16x16,
      data.phantoms: 3}
grid:
  - {network.factory: "parts.py:make", network.options.width: [2, 4]}
  - {method: "parts.py:solve"}
references: [least_squares]
"""


@pytest.fixture
def folder(tmp_path):
    for name, text in {"parts.py": PARTS, "layers.py": LAYERS, "mine.yaml": SPACE}.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def python(folder, code, **env):
    variables = os.environ | {"CUDA_VISIBLE_DEVICES": ""} | env
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=folder, env=variables, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_study_of_own_parts_runs_from_python_and_the_command_line_and_reruns(folder):
    (elsewhere := folder / "elsewhere").mkdir()
    code = (
        "import unrollkit as uk; table = uk.run_study('../mine.yaml')\n"
        "print(list(table['status']), table['network.options.width'].dropna().tolist())"
    )
    assert f"{['done'] * 4} [2" in python(elsewhere, code)
    out = elsewhere / "runs"
    first = results(out / "mine")
    trained = [row for row in first.values() if row["method"] == "unrolled"]
    assert [int(row["parameters"]) for row in trained] == [57 * width + 1 for width in (2, 4)]
    for row in trained:
        assert float(row["forecast_memory_bytes"]) == pytest.approx(
            float(row["peak_memory_bytes"]), rel=0.5
        )
    assert "parts.py:solve" in (out / "mine" / "report.html").read_text()
    assert "Starting Ray" not in run(elsewhere, "study", "../mine.yaml")

    words = ["study", "../mine.yaml", "--set", "network.options.width=2", "--rerun"]
    assert "The last one is kept in" in run(elsewhere, *words)
    again = results(out / "mine")
    assert results(out / "mine" / "earlier" / "1").keys() == first.keys() > again.keys()
    for key, row in again.items():
        assert float(row["psnr"]) == pytest.approx(float(first[key]["psnr"]), abs=0.01)
        assert row["mlflow_run_id"] != first[key]["mlflow_run_id"]
    assert sorted(r.data.tags["trial_id"] for r in mlflow_runs(out)[2]) == sorted(first)


def test_an_edit_changes_exactly_the_trials_that_use_the_file(folder):
    (folder / "solver.py").write_text("def solve(y, physics):\n    return physics.A_adjoint(y)\n")
    grid = "[{network.factory: [null, 'parts:make']}, {method: 'solver.py:solve'}]"
    (folder / "mine.yaml").write_text(f"preset: smoke-cbct\nreferences: [tv]\ngrid: {grid}")

    def ids():
        return list(plan_study(StudyRequest(str(folder / "mine.yaml"), dry_run=True))[0].trials)

    for name, changed in (("layers.py", 1), ("parts.py", 1), ("solver.py", 2)):
        before = ids()
        (folder / name).write_text((folder / name).read_text() + "\nEDITED = True\n")
        assert [a != b for a, b in zip(before, ids(), strict=True)] == [
            n == changed for n in range(4)
        ]


@pytest.mark.parametrize("name", ["nets/net.py:make", "nets.net:make", "nets:make"])
def test_an_edit_within_a_package_is_seen(tmp_path, name):
    (tmp_path / "nets").mkdir()
    (tmp_path / "nets/__init__.py").write_text("from .net import make")
    (tmp_path / "nets/net.py").write_text("from nets.sizes import W\ndef make(): return W")
    digests = set()
    for width in (3, 4):
        (tmp_path / "nets/sizes.py").write_text(f"W = {width}")
        reference = UserFunction.read(name, [tmp_path])
        digests.add(reference.digest)
        assert reference.load()() == width
    assert len(digests) == 2


def test_a_reference_runs_the_source_that_it_was_read_from(folder):
    import pickle

    sent = pickle.dumps(UserFunction.read("parts.py:make", [folder]))
    (folder / "layers.py").unlink()
    (folder / "parts.py").write_text("raise RuntimeError")
    assert pickle.loads(sent).load()(1, 3, width=5)[0].out_channels == 5


@pytest.mark.parametrize(
    "setting, source, message",
    [
        ("network.factory", "def f(channels): pass", "wrong signature.*make.channels, dims"),
        ("network.factory", "def f(channels, dims): return 1", "must return a torch Module"),
        (
            "network.factory",
            "import torch\ndef f(c, d): return torch.nn.Conv3d(c, c, 3)",
            "keep its input's shape",
        ),
        ("network.factory", "def g(): pass", "has no function or class f"),
        ("network.factory", "def f(:", "not valid Python"),
        ("network.factory", "import unrollkit\nunrollkit.run_study('patch_size')", "__main__"),
        ("operator.factory", "def f(): pass", "wrong signature"),
        ("operator.factory", "def f(shape): return shape", "must return a deepinv LinearPhysics"),
        ("method", "def f(y): pass", "solve.y, physics"),
        ("method", "def f(y, physics): return y", "B, C, z, y, x"),
        ("method", "import nothing_of_the_kind", "cannot be imported.*nothing_of_the_kind"),
    ],
)
def test_a_faulty_part_stops_the_study_before_ray_starts(tmp_path, setting, source, message):
    (tmp_path / "bad.py").write_text(source)
    space = {"preset": "smoke-cbct", "grid": {setting: f"{tmp_path}/bad.py:f"}}
    with pytest.raises(uk.UnrollkitError, match=message):
        uk.run_study(space, out=tmp_path / "runs")
    assert not (tmp_path / "runs" / "study").exists()


def test_options_without_a_factory_are_refused(capsys):
    assert main(["study", "patch_size", "--dry-run", "--set", "network.options.width=[2,4]"]) == 2
    assert "network.factory, which is not set" in capsys.readouterr().err


def test_a_model_of_an_own_network_needs_the_caller_to_pass_it(folder):
    own = {"network.factory": f"{folder}/parts.py:make", "network.options.width": 3, "average": 0.5}
    trained = uk.train("smoke-cbct", out=folder, **TINY | own)
    make = UserFunction.read(own["network.factory"]).load()
    (folder / "parts.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    with pytest.raises(uk.UnrollkitError, match="network=make"):
        uk.load(trained.model_path)
    model = uk.load(trained.model_path, network=make)
    scored = score_scan(lambda s: [model.reconstruct(s.y, s.physics)], samples(tiny(), folder)[0])
    assert scored.psnr == pytest.approx(trained.psnr, abs=1e-4) and not (folder / "ran").exists()
    with pytest.raises(uk.UnrollkitError, match="do not fit"):
        uk.load(trained.model_path, network=lambda c, d, width: torch.nn.Conv3d(c, c, 1))


TOY_FACTS = """
class Slices(Modality):
    label = "missing slices"

    def samplings(self, settings):
        return {"every_2nd": 2}

MODALITIES["slices"] = Slices()
"""
TOY = """
import torch
from deepinv.physics import LinearPhysics

from unrollkit.data.modalities.base import Simulator

class Slices(Simulator):
    def operator(self, settings, item, amount, device):
        kept = (torch.arange(item.shape[0], device=device) % amount == 0)[:, None, None]
        return LinearPhysics(A=lambda x, **_: x * kept, A_adjoint=lambda y, **_: y * kept)

IMPL = Slices()
"""


@pytest.mark.slow
def test_a_new_modality_is_one_file_a_row_and_a_recipe(tmp_path):
    package = shutil.copytree(Path(uk.__file__).parent, tmp_path / "unrollkit")
    (package / "data/modalities/slices.py").write_text(TOY)
    with (package / "settings/modalities.py").open("a") as table:
        table.write(TOY_FACTS)
    with (package / "settings/presets.py").open("a") as table:
        table.write('RECIPES["slices"] = RECIPES["custom"]')
    settings = {**TINY, "modality": "slices"}
    code = f"import unrollkit as uk; uk.run_study(dict(preset='smoke-cbct', set={settings}))"
    python(tmp_path, code, PYTHONPATH=str(tmp_path))
    rows = {row["method"]: row for row in results(tmp_path / "runs" / "study").values()}
    assert rows.keys() == {"unrolled", "least_squares", "tv"}
    assert float(rows["tv"]["psnr_every_2nd"]) > float(rows["least_squares"]["psnr"])
    assert "Least squares" in (tmp_path / "runs" / "study" / "report.html").read_text()
