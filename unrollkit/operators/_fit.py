"""Fit the approximation H of a normal operator on Gaussian probes."""

import math
import tempfile
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.operators._approximation import NormalApproximation, Operator, check_form
from unrollkit.operators._data_term import normal_operator
from unrollkit.operators._fit_solvers import Parameters, adam, alternate
from unrollkit.operators._mri import CartesianMRI
from unrollkit.operators._probes import Prober, ProbeSet, gaussian

SOLVERS = ("alternating", "adam")
_ERROR_PROBES = 4


def fit_normal(
    physics: LinearPhysics,
    shape: Sequence[int],
    *,
    filtered: bool = False,
    solver: str = "alternating",
    factors: int = 1,
    symmetric: bool = False,
    two_sided: bool | None = None,
    probes: int | None = None,
    steps: int = 3000,
    batch_size: int = 4,
    lr: float | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
) -> NormalApproximation:
    """Fit H ≈ AᵀA, at the operator's own scale, for volumes of `shape` (channels, nz, ny, nx).

    :param filtered: approximate AᵀWA, with the ramp filter W of `ConeBeam`.
    :param solver: "alternating" updates m and λ in closed form on a fixed set of `probes`;
        "adam" is the paper's recipe, `steps` steps on `batch_size` fresh probes at rate `lr`.
    :param factors: the number of diagonal-circulant factors.
    :param symmetric: fit and apply ½(H + Hᵀ).
    :param two_sided: use diag(m)ᴴ F⁻¹ diag(λ) F diag(m) with a complex m. Default: for MRI.
    :param probes: evaluations of AᵀA. Default: 64 a factor (16 for MRI), and at most 128.
    :param lr: default 2.5e-2 for MRI and 2e-2 otherwise, as in the paper.
    :param device: default: where the operator keeps its tensors.
    """
    is_mri = isinstance(physics, CartesianMRI)
    two_sided = is_mri if two_sided is None else two_sided
    _check_operator(physics, shape, factors, two_sided)
    if solver not in SOLVERS:
        raise UnrollkitError(f"Unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
    probes = min(128, (16 if is_mri else 64) * factors) if probes is None else probes
    lr = (2.5e-2 if is_mri else 2e-2) if lr is None else lr
    for name, value in {
        "probes": probes,
        "steps": steps,
        "batch_size": batch_size,
        "lr": lr,
    }.items():
        if not 0 < value < math.inf:
            raise UnrollkitError(f"{name} must be positive, got {value}")
    if seed < 0:
        raise UnrollkitError(f"seed must be at least 0, got {seed}")
    if device is None:
        device = next(chain(physics.parameters(), physics.buffers()), torch.empty(0)).device
    device = torch.device(device)

    # The caller may have switched gradients off, or bf16 on.
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
    ):
        prober = Prober(normal_operator(physics, filtered), shape, two_sided, seed, device)
        # MRI samples every slice alike, so there each slice is one more probe for λ.
        size = shape[2:] if is_mri or shape[1] == 1 else shape[1:]
        start = _first_modulation(physics, shape, two_sided).to(device)
        model = Parameters(start, size, factors, symmetric)
        if solver == "adam":
            adam(model, prober, steps, batch_size, lr)
        else:
            with tempfile.TemporaryDirectory(prefix="unrollkit-fit-") as folder:
                alternate(model, ProbeSet(prober, probes, Path(folder)))
    return model.approximation(prober.gain)


@torch.no_grad()
def probe_error(
    approximation: Operator,
    normal: Operator,
    shape: Sequence[int],
    device: torch.device | str = "cpu",
) -> float:
    """‖H − AᵀA‖ / ‖AᵀA‖ in the Frobenius norm, estimated on probes that no fit has seen."""
    error = total = 0.0
    for index in range(_ERROR_PROBES):
        x = gaussian((1, *shape), (0, index, 2), device)
        exact = normal(x)
        error += float((approximation(x) - exact).square().sum())
        total += float(exact.square().sum())
    return math.sqrt(error / total)


def _check_operator(
    physics: LinearPhysics, shape: Sequence[int], factors: int, two_sided: bool
) -> None:
    name = type(physics).__name__
    if not isinstance(physics, LinearPhysics):
        raise UnrollkitError(f"fit_normal needs a deepinv LinearPhysics, got {name}")
    check_form(shape, factors, two_sided)
    own = (getattr(physics, "channels", shape[0]), *getattr(physics, "volume_shape", shape[1:]))
    if tuple(shape) != own:
        raise UnrollkitError(f"shape is {tuple(shape)}, but this {name} acts on {own}")


def _first_modulation(physics: LinearPhysics, shape: Sequence[int], two_sided: bool) -> Tensor:
    if not two_sided:
        return torch.ones(tuple(shape))
    return torch.ones((1, *shape[1:]), dtype=torch.complex64)
