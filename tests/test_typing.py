"""What the wheel holds, and what a type checker sees in it."""

import inspect
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import unrollkit as uk

SCRIPT = """
import unrollkit as uk
uk.train(out=3)
scan = uk.read_scan("scan.yaml")
reveal_type(uk.load("cbct").reconstruct(scan.y, scan.physics))
reveal_type(uk.train().psnr)
uk.trian()
"""


@pytest.mark.slow
def test_mypy_sees_the_public_names_in_the_wheel(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    (wheel,) = WheelBuilder(str(Path(__file__).parents[1])).build(
        directory=str(tmp_path), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    for name in ("cbct", "mri"):
        weights = tmp_path / f"site/unrollkit/reconstruct/weights/{name}.safetensors"
        assert weights.stat().st_size < 4e6
    (tmp_path / "user.py").write_text(SCRIPT)
    # On the interpreter's path, mypy takes it as installed, and reads it only if it is typed.
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--cache-dir",
        str(Path(".mypy_cache").resolve()),
        "user.py",
    ]
    environment = {"PYTHONPATH": str(tmp_path / "site")}
    said = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True
    ).stdout
    assert 'user.py:3: error: Argument "out" to "train" has incompatible type' in said
    assert 'user.py:5: note: Revealed type is "torch._tensor.Tensor"' in said
    assert "float | None" in said and 'has no attribute "trian"' in said


def test_every_public_name_has_a_docstring_with_an_example():
    for name in uk.__all__:
        assert any(
            mark in inspect.getdoc(getattr(uk, name)) for mark in ("Example", ">>>", "uk.")
        ), name
