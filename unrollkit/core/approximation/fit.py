"""Fit the approximation H of a normal operator on Gaussian probes (equation 17)."""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import torch
from deepinv.physics import LinearPhysics

from unrollkit.core.approximation.normal import NormalApproximation
from unrollkit.core.approximation.probes import Prober, gaussian, probe_set
from unrollkit.core.approximation.solvers import Parameters, adam, alternate
from unrollkit.errors import UnrollkitError, unknown
from unrollkit.operators.arrays import Operator
from unrollkit.operators.base import check_linear
from unrollkit.operators.box import as_shape
from unrollkit.operators.cost import ERROR_PROBES, FIT_NORM_CALLS, default_probes
from unrollkit.operators.response import device_of
from unrollkit.operators.restrict import normal_operator
from unrollkit.operators.solvers import largest_eigenvalue

SOLVERS: tuple[Literal["alternating", "adam"], ...] = ("alternating", "adam")
# Gradient steps are at most 1.9 / L, and stable below 2 / L.
_NORM_MARGIN = 1.05


def fit_normal(
    physics: LinearPhysics,
    shape: Sequence[int],
    *,
    filtered: bool = False,
    solver: Literal["alternating", "adam"] = "alternating",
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

    Args:
        filtered: approximate AᵀWA, with W the ramp filter of `ConeBeam` or the density weights of
            `NonCartesianMRI`.
        solver: "alternating" updates m and λ in closed form on a fixed set of `probes`; "adam" is
            the paper's recipe, `steps` steps on `batch_size` fresh probes at rate `lr`.
        factors: the number of diagonal-circulant factors.
        symmetric: return ½(H + Hᵀ), which is never further from AᵀA than the fitted H.
        two_sided: use diag(m)ᴴ F⁻¹ diag(λ) F diag(m) with a complex m. Default: for MRI.
        probes: default 64 per factor (16 for MRI), at most 112. Up to 16 more evaluations of AᵀA
            go into keeping the largest eigenvalue of H within 5% above the operator's.
        lr: default 2.5e-2 for MRI and 2e-2 otherwise, as in the paper.
        device: default: where the operator keeps its tensors.

    Returns:
        H, which maps (B, *shape) to the same. `H.restrict(box)` does so on a box.

    Examples:
        >>> maps = torch.ones(1, 4, 16, 12, dtype=torch.cfloat)
        >>> mri = CartesianMRI(torch.rand(16, 12) < 0.3, maps)
        >>> H = fit_normal(mri, shape=(2, 4, 16, 12))
        >>> H.restrict(Box(origin=(0, 4, 4), shape=(2, 8, 8)))(torch.ones(1, 2, 2, 8, 8)).shape
        torch.Size([1, 2, 2, 8, 8])
    """
    mri, by_slice = (getattr(physics, trait, False) for trait in ("_complex", "_by_slice"))
    two_sided = mri if two_sided is None else two_sided
    check_linear(physics)
    shape = as_shape(shape, "shape", axes=("channels", "nz", "ny", "nx"))
    own = (getattr(physics, "channels", shape[0]), *getattr(physics, "volume_shape", shape[1:]))
    if shape != own:
        raise UnrollkitError(f"shape is {shape}, but this {type(physics).__name__} acts on {own}")
    if two_sided and shape[0] != 2:
        raise UnrollkitError(f"two_sided needs 2 channels (real and imaginary), got shape {shape}")
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    probes = default_probes(factors, mri) if probes is None else probes
    lr = (2.5e-2 if mri else 2e-2) if lr is None else lr
    amounts = {"factors": factors, "probes": probes, "steps": steps, "batch_size": batch_size}
    for name, value in (amounts | {"lr": lr}).items():
        if not 0 < value < math.inf:
            raise UnrollkitError(f"{name} must be positive, got {value}")
    if seed < 0:
        raise UnrollkitError(f"seed must be at least 0, got {seed}")
    device = device_of(physics) if device is None else torch.device(device)
    normal = normal_operator(physics, filtered)

    # The caller may have switched gradients off, or bf16 on.
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(device.type, enabled=False),
    ):
        prober = Prober(normal, shape, two_sided, seed, device)
        # Where every slice is sampled alike, each is one more probe for λ.
        size = shape[2:] if by_slice or shape[1] == 1 else shape[1:]
        dtype = torch.complex64 if two_sided else torch.float32
        start = torch.ones((1 if two_sided else shape[0], *shape[1:]), dtype=dtype, device=device)
        model = Parameters(start, size, factors)
        if solver == "adam":
            adam(model, prober, steps, batch_size, lr)
        else:
            with tempfile.TemporaryDirectory(prefix="unrollkit-fit-") as folder:
                alternate(model, probe_set(prober, probes, Path(folder)), probes)
            _limit_norm(model, prober)
    return model.approximation(prober.gain, symmetric, filtered)


@torch.no_grad()
def probe_error(
    approximation: Operator,
    normal: Operator,
    shape: Sequence[int],
    device: torch.device | str = "cpu",
) -> float:
    """‖H − AᵀA‖ / ‖AᵀA‖ in the Frobenius norm, estimated on probes that no fit has seen."""
    error = total = 0.0
    for index in range(ERROR_PROBES):
        x = gaussian((1, *shape), (0, index, 2), device)
        exact = normal(x)
        error += float((approximation(x) - exact).square().sum())
        total += float(exact.square().sum())
    return math.sqrt(error / total)


def _limit_norm(model: Parameters, prober: Prober) -> None:
    """Scale H down if its largest eigenvalue is over _NORM_MARGIN times the operator's.

    The best H in the Frobenius norm can overshoot by a tenth on smooth images, so that a step
    which is stable with AᵀA would not be with H.
    """
    probe = gaussian((1, *prober.shape), (prober.seed, 0, 3), prober.device).add_(1)
    exact = largest_eigenvalue(lambda x: prober.normal(x) / prober.gain, probe, most=FIT_NORM_CALLS)
    fitted = largest_eigenvalue(model.symmetric_part, probe, tolerance=0)
    if fitted > _NORM_MARGIN * exact:
        model.spectra[0] *= _NORM_MARGIN * exact / fitted
