"""`unrollkit doctor`."""

import math

import torch

from unrollkit.data.simulate import scanner
from unrollkit.errors import UnrollkitError
from unrollkit.models.denoiser import resolve_precision
from unrollkit.operators.cone_beam.check import check_gpu_projector
from unrollkit.training.device import device_name, versions

_TOLERANCE = 1e-4


def _adjoint_gap() -> float:
    """|⟨A x, y⟩ − ⟨x, Aᵀy⟩| of the CPU projector, relative to the first, for a random x."""
    ct = scanner((12, 16, 20), (20, 28), views=5)
    x = torch.randn((1, 1, 12, 16, 20), generator=torch.Generator().manual_seed(0))
    y = ct.A(x)
    forward = float(y.square().sum())
    return abs(forward - float((x * ct.A_adjoint(y)).sum())) / forward if forward else math.inf


def run() -> int:
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    gap = _adjoint_gap()
    if not gap < _TOLERANCE:
        raise UnrollkitError(f"The CPU projector is not adjoint (by {gap:.1e}). Reinstall numba.")
    precision = resolve_precision("auto", torch.device("cpu"))
    print(f"{device_name('cpu')}: projector adjoint to {gap:.0e}; precision=auto is {precision}.")
    if not torch.cuda.is_available():
        print("No CUDA device: runs will use the CPU, and the GPU projector was not checked.")
    for index in range(torch.cuda.device_count()):
        gaps = check_gpu_projector(f"cuda:{index}")
        found = ", ".join(f"{name} {value:.1%}" for name, value in gaps.items())
        print(f"{device_name(f'cuda:{index}')}: ASTRA agrees with the CPU projector ({found}).")
    return 0
