"""Iterations that see an operator only through its products."""

import math
from collections.abc import Callable

import torch
from scipy.linalg import eigh_tridiagonal
from torch import Tensor


def _dot(a: Tensor, b: Tensor) -> float:
    return float((a * b).sum())


@torch.no_grad()
def largest_eigenvalue(
    symmetric: Callable[[Tensor], Tensor], probe: Tensor, tolerance: float = 1e-3, most: int = 30
) -> float:
    """Lanczos' estimate, from below. It stops early once the Ritz pair's residual is small."""
    vector, previous = probe / math.sqrt(_dot(probe, probe)), torch.zeros_like(probe)
    diagonal: list[float] = []
    beside: list[float] = []
    for _ in range(most):
        image = symmetric(vector)
        diagonal.append(_dot(image, vector))
        values, vectors = eigh_tridiagonal(diagonal, beside)
        image = image.sub(vector, alpha=diagonal[-1])
        image.sub_(previous, alpha=beside[-1] if beside else 0)
        beside.append(math.sqrt(_dot(image, image)))
        if beside[-1] * abs(vectors[-1, -1]) <= tolerance * values[-1]:
            break
        vector, previous = image.div_(beside[-1]), vector
    return float(values[-1])


@torch.no_grad()
def fista(
    step: Callable[[Tensor], Tensor],
    start: Tensor,
    iterations: int,
    tick: Callable[[], None] = lambda: None,
) -> Tensor:
    """Beck and Teboulle's acceleration of `step`, a proximal gradient step of length 1/L."""
    x, ahead, t = start, start, 1.0
    for _ in range(iterations):
        following = step(ahead)
        t_next = (1 + math.sqrt(1 + 4 * t * t)) / 2
        ahead = torch.lerp(x, following, 1 + (t - 1) / t_next)
        x, t = following, t_next
        tick()
    return x


@torch.no_grad()
def conjugate_gradient(
    positive: Callable[[Tensor], Tensor], right: Tensor, start: Tensor, iterations: int
) -> Tensor:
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
