"""`unrollkit doctor`."""

import math
import tempfile
import timeit
from typing import Any

import torch
from deepinv.physics import LinearPhysics

from unrollkit.core.prior import resolve_precision
from unrollkit.data.simulate import scanner
from unrollkit.errors import UnrollkitError
from unrollkit.operators.box import Box
from unrollkit.operators.cone_beam.backends import Backend, installed
from unrollkit.operators.cone_beam.check import check_gpu_projector
from unrollkit.operators.cone_beam.physics import ConeBeam
from unrollkit.training.device import choose_device, device_name, versions
from unrollkit.training.preflight import (
    DOWNLOADS,
    check_cufinufft,
    download_command,
    downloaded_file,
)
from unrollkit.training.run import train

_TOLERANCE = 1e-4
_GPU_BACKENDS: tuple[Backend, ...] = ("triton", "astra")
_TIMED_SIDE, _TIMED_VIEWS = 256, 30


def run() -> int:
    """Returns 1 if no projector works on some GPU, or if cuFINUFFT does not load for a GPU."""
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    gap = _adjoint_gap()
    if not gap < _TOLERANCE:
        raise UnrollkitError(f"The CPU projector is not adjoint (by {gap:.1e}). Reinstall numba.")
    precision = resolve_precision("auto", torch.device("cpu"))
    print(f"{device_name('cpu')}: projector adjoint to {gap:.0e}; precision=auto is {precision}.")
    for key in DOWNLOADS:
        if downloaded_file(key).is_file():
            print(f"{key}=deepinv uses {downloaded_file(key)}.")
        else:
            print(f"{key}=deepinv will download its file. Without a network, fetch it elsewhere:")
            print(f"    {download_command(key)}")
    loads = _check_nufft()
    if choose_device() == "cpu":
        print("No CUDA device: runs will use the CPU, and the GPU projectors were not checked.")
        print(_forecast_and_step({}))
        return 0
    sound = [_check_gpu(f"cuda:{index}") for index in range(torch.cuda.device_count())]
    for backend in sound[0]:
        print(f"With {backend}: {_forecast_and_step({'operator.backend': backend})}")
    return int(not loads or not all(sound))


def _check_nufft() -> bool:
    try:
        installed = check_cufinufft()
    except UnrollkitError as error:
        print(error)
        return False
    missing = "is not installed, so non-Cartesian MRI would transform on the CPU. For a GPU:"
    print("cuFINUFFT loads." if installed else f"cuFINUFFT {missing} pip install cufinufft")
    return True


def _adjoint_gap() -> float:
    """|⟨A x, y⟩ − ⟨x, Aᵀy⟩| of the CPU projector, relative to the first, for a random x."""
    ct = scanner((12, 16, 20), (20, 28), views=5)
    x = torch.randn((1, 1, 12, 16, 20), generator=torch.Generator().manual_seed(0))
    y = ct.A(x)
    forward = float(y.square().sum())
    return abs(forward - float((x * ct.A_adjoint(y)).sum())) / forward if forward else math.inf


def _check_gpu(device: str) -> list[Backend]:
    """Print each back end's check and times, and return those that are sound."""
    print(f"{device}, {device_name(device)}:")
    sound = []
    for backend in _GPU_BACKENDS:
        if not installed(backend):
            print(f"  {backend} is not installed.")
            continue
        try:
            gap = max(check_gpu_projector(device, backend).values())
            times = _times(backend, device)
        except Exception as error:  # Whatever one back end raises, the other may still work.
            print(f"  {backend} FAILED: {error}")
        else:
            print(f"  {backend} is within {gap:.1e} of the CPU projector. {times}")
            sound.append(backend)
    return sound


def _times(backend: Backend, device: str) -> str:
    side = _TIMED_SIDE
    ct = ConeBeam(scanner((side,) * 3, (2 * side, 2 * side), _TIMED_VIEWS).geometry, backend)
    box = ct.restrict(Box((side // 2 - 4, side // 4, side // 4), (8, side // 2, side // 2)))
    whole, part = (1000 * _seconds(physics, device) for physics in (ct, box))
    return (
        f"AᵀA at {_TIMED_VIEWS} views takes {whole:.1f} ms on {side}³ voxels, "
        f"and {part:.1f} ms on a box of 8×{side // 2}²."
    )


def _seconds(physics: LinearPhysics, device: str) -> float:
    """The shortest of four calls, so not the one that compiles."""
    x = torch.ones((1, 1, *physics.volume_shape), device=device)
    # Reading a value waits for the GPU.
    return min(timeit.repeat(lambda: physics.A_adjoint_A(x).ravel()[0].item(), number=1, repeat=4))


def _forecast_and_step(settings: dict[str, Any]) -> str:
    # The first step makes the optimiser's state, so the second has the peak.
    with tempfile.TemporaryDirectory() as out:
        done = train("smoke-cbct", out=out, steps=2, **settings)
    measured, expected = done.peak_memory_bytes, done.forecast_memory_bytes
    if not (measured and expected):
        raise UnrollkitError("A training step of smoke-cbct gave no peak of memory.")
    note = " The forecast leaves out CUDA's workspaces." if done.memory_kind == "cuda" else ""
    return (
        f"A training step of smoke-cbct peaks at {measured / 2**20:.1f} MiB, "
        f"and was forecast at {expected / 2**20:.1f} MiB.{note}"
    )
