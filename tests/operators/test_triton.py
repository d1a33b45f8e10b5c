"""Without a GPU, Triton's kernel runs in its interpreter and compiles for named architectures."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

triton = pytest.importorskip("triton")


@pytest.mark.slow
def test_the_pair_in_the_interpreter():
    """Triton reads the switch when it is imported, so this takes a new process."""
    checks = Path(__file__).with_name("triton_checks.py")
    result = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", checks],
        cwd=checks.parents[2],
        env=os.environ | {"TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("architecture", [80, 90])
def test_it_compiles(architecture, transpose, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget

    from unrollkit.operators.cone_beam.joseph_triton import RAYS_AT_ONCE, trace

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    signature = {"volume": "*fp32", "projections": "*fp32", "vectors": "*fp64", "voxel": "fp32"}
    signature |= {p.name: p.annotation for p in trace.params if p.name not in signature}
    constants = {"TRANSPOSE": transpose, "RAYS": RAYS_AT_ONCE}
    source = triton.compiler.ASTSource(trace, signature, constants)
    code = triton.compile(source, target=GPUTarget("cuda", architecture, 32)).asm
    assert code["cubin"] and f".target sm_{architecture}" in code["ptx"]
    assert ("tt.atomic_rmw" in code["ttir"]) == transpose
    offsets = [line for line in code["ttir"].splitlines() if "tt.addptr" in line and "f32" in line]
    assert offsets and all("xi64>" in line for line in offsets)
