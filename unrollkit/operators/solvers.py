"""Iterations that see an operator only through its products."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor

from unrollkit.operators.arrays import Operator
from unrollkit.operators.cost import ARNOLDI_CALLS, LANCZOS_CALLS, arnoldi_basis

# Rounding leaves a symmetric operator a hundredth of this.
_ASYMMETRY = 1e-4
#: For this many iterations, small steps of FISTA do not show that it has converged.
_GATHERING = 30


def _dot(a: Tensor, b: Tensor) -> float:
    return float((a * b).sum())


def operator_norm(
    normal: Operator,
    shape: Sequence[int],
    device: torch.device | str,
    dtype: torch.dtype = torch.float32,
) -> float:
    """The largest eigenvalue of a normal operator on volumes of `shape` (channels, z, y, x)."""
    generator = torch.Generator().manual_seed(0)
    # Positive noise holds both the smooth mode that tops AᵀA and the fine ones that top AᵀWA.
    probe = torch.rand((1, *shape), generator=generator)
    return largest_eigenvalue(normal, probe.to(device, dtype))


@torch.no_grad()
def largest_eigenvalue(
    operator: Operator, probe: Tensor, tolerance: float = 1e-3, most: int = LANCZOS_CALLS
) -> float:
    """Lanczos' estimate, from below. It stops early once the Ritz pair's residual is small.

    Lanczos needs symmetry, which AᵀA lacks if Aᵀ is not the transpose of A. Each step checks
    that ⟨M v, w⟩ = ⟨v, M w⟩ on its last two vectors, and hands over to Arnoldi if not.
    """
    vector, previous = probe / math.sqrt(_dot(probe, probe)), torch.zeros_like(probe)
    diagonal: list[float] = []
    beside: list[float] = []
    mirrored = 0.0
    for _ in range(most):
        image = operator(vector)
        diagonal.append(_dot(image, vector))
        values, vectors = eigh_tridiagonal(diagonal, beside)
        if abs(_dot(image, previous) - mirrored) > _ASYMMETRY * abs(values[-1]):
            del vector, previous, image
            return _spectral_radius(operator, probe, tolerance)
        following = image.sub(vector, alpha=diagonal[-1])
        following.sub_(previous, alpha=beside[-1] if beside else 0)
        beside.append(math.sqrt(_dot(following, following)))
        if beside[-1] * abs(vectors[-1, -1]) <= tolerance * values[-1]:
            break
        vector, previous = following.div_(beside[-1]), vector
        mirrored = _dot(image, vector)
        del image
    return float(values[-1])


def _spectral_radius(operator: Operator, probe: Tensor, tolerance: float) -> float:
    """Arnoldi's estimate. When its basis is full, it starts again from the best vector in it."""
    size = arnoldi_basis(probe.nbytes)
    basis = [probe / math.sqrt(_dot(probe, probe))]
    hessenberg = np.zeros((size + 1, size))
    for _ in range(ARNOLDI_CALLS):
        count = len(basis)
        image, column = operator(basis[-1]).clone(), hessenberg[:, count - 1]
        for index in range(count):
            column[index] = _dot(image, basis[index])
            image.sub_(basis[index], alpha=column[index])
        column[count] = math.sqrt(_dot(image, image))
        values, vectors = np.linalg.eig(hessenberg[:count, :count])
        top = np.abs(values).argmax()
        if column[count] * abs(vectors[-1, top]) <= tolerance * abs(values[top]):
            break
        if count == size:
            image.zero_()
            for weight in vectors[::-1, top].real:
                image.add_(basis.pop(), alpha=weight)
        basis.append(image.div_(math.sqrt(_dot(image, image))))
    return float(abs(values[top]))


def fista(
    step: Operator,
    start: Tensor,
    iterations: int,
    tick: Callable[[], None] = lambda: None,
    tolerance: float = 0.0,
) -> Tensor:
    """Beck and Teboulle's acceleration of `step`, a proximal gradient step of length 1/L.

    Once it has gathered speed, it stops at a relative change below `tolerance`.
    """
    x, ahead, t = start, start, 1.0
    for index in range(iterations):
        following, ahead = step(ahead), x  # Frees a volume before the next is made.
        if tolerance and index >= _GATHERING and x.dist(following) < tolerance * x.norm():
            return following
        t_next = (1 + math.sqrt(1 + 4 * t * t)) / 2
        ahead = torch.lerp(x, following, 1 + (t - 1) / t_next)
        x, t = following, t_next
        tick()
    return x


@torch.no_grad()
def conjugate_gradient(positive: Operator, right: Tensor, start: Tensor, iterations: int) -> Tensor:
    """Approach the x with positive(x) = right."""
    x = start.clone()
    residual = right - positive(x)
    direction, energy = residual.clone(), _dot(residual, residual)
    enough = 1e-12 * _dot(right, right)
    for _ in range(iterations):
        if energy <= enough:
            break
        image = positive(direction)
        length = energy / _dot(direction, image)
        x.add_(direction, alpha=length)
        residual.sub_(image, alpha=length)
        energy, before = _dot(residual, residual), energy
        direction = residual.add(direction, alpha=energy / before)
    return x
