"""The package as users get it, far from the checkout."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.study.running import results, run

ROOT = Path(__file__).parents[1]
STUDY = "patch_size --preset smoke-mri --set patch=8x16x16 --set method=unrolled --set steps=2"
SHIPPED = "--set network.weights=shipped"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_a_study_from_the_shipped_weights(tmp_path, source):
    from hatchling.builders.wheel import WheelBuilder

    if source == "wheel":
        (package,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]
    site = tmp_path / "site"
    pip = [sys.executable, "-m", "pip", "install", "--target", site, *offline, package]
    subprocess.run(pip, check=True)
    environment = {"PYTHONPATH": str(site)}
    where = [sys.executable, "-c", "import unrollkit; print(unrollkit.__file__)"]
    assert str(site) in subprocess.check_output(where, cwd=tmp_path, env=environment, text=True)
    said = run(tmp_path, "study", *STUDY.split(), *SHIPPED.split(), env=environment)
    rows = results(tmp_path / "runs/patch_size-smoke-mri").values()
    assert [row["status"] for row in rows] == ["done"] * 4 and "hipped weights" in said
