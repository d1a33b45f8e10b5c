"""Iterations that see an operator only through its products."""

import math
from collections.abc import Callable

import torch
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor


def _dot(a: Tensor, b: Tensor) -> float:
    return float((a * b).sum())


@torch.no_grad()
def largest_eigenvalue(
    symmetric: Callable[[Tensor], Tensor], probe: Tensor, tolerance: float = 1e-3, most: int = 40
) -> float:
    """Lanczos' estimate, from below, after it has grown by under `tolerance` twice in a row."""
    vector, previous = probe / math.sqrt(_dot(probe, probe)), torch.zeros_like(probe)
    diagonal: list[float] = []
    beside: list[float] = []
    estimates = [0.0, 0.0]
    for _ in range(most):
        image = symmetric(vector)
        diagonal.append(_dot(image, vector))
        estimates.append(float(eigvalsh_tridiagonal(diagonal, beside)[-1]))
        image = image.sub(vector, alpha=diagonal[-1])
        image.sub_(previous, alpha=beside[-1] if beside else 0)
        beside.append(math.sqrt(_dot(image, image)))
        settled = estimates[-1] - estimates[-3] <= 2 * tolerance * estimates[-1]
        if settled or beside[-1] <= 1e-5 * estimates[-1]:
            break
        vector, previous = image.div_(beside[-1]), vector
    return estimates[-1]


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
