"""How gradients change the weights: Adam, or Muon for the hidden layers; and their average."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from unrollkit.settings.run import Settings

#: Muon's updates have a spectral norm of 1, and take this many times the rate that Adam's do.
_MUON_RATE, _MOMENTUM = 10, 0.9


def learning_rate(settings: Settings, step: int) -> float:
    """Cosine decay from `lr` to `final_lr`."""
    share = (1 + math.cos(math.pi * step / settings.steps)) / 2
    return settings.final_lr + (settings.lr - settings.final_lr) * share


def orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1, by Jordan's Newton-Schulz iteration.

    `torch.optim.Muon` takes no kernels, and computes in bf16, which is slow where it is emulated.
    On the Gram matrix, the iteration is cheap in fp32.
    """
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-20)
    gram = matrix @ matrix.T
    product = identity = torch.eye(len(gram), device=gram.device)
    for _ in range(5):
        factor = 3.4445 * identity - 4.775 * gram + 2.0315 * gram @ gram
        product, gram = factor @ product, factor @ gram @ factor
    return product @ matrix


class Optimiser:
    def __init__(self, settings: Settings, weights: list[Tensor]) -> None:
        self.settings, self.weights = settings, weights
        # The output layer starts at zero and must grow slowly, so it stays with Adam.
        matrices = [weight for weight in weights if weight.ndim > 1]
        self._hidden = matrices[:-1] if settings.optimiser == "muon" else []
        others = [w for w in weights if not any(w is hidden for hidden in self._hidden)]
        # The fused update needs no temporary copy of the weights.
        betas, fused = (0.9, settings.beta2), not weights[0].is_meta
        self._adam = torch.optim.Adam(others, betas=betas, fused=fused)
        self._momenta = [torch.zeros_like(weight) for weight in self._hidden]
        self._average = [weight.detach().clone() for weight in weights if settings.average]

    @torch.no_grad()
    def step(self, index: int) -> None:
        settings, rate = self.settings, learning_rate(self.settings, index)
        if settings.clip_norm is not None:
            torch.nn.utils.clip_grad_norm_(self.weights, settings.clip_norm)
        self._adam.param_groups[0]["lr"] = rate
        self._adam.step()
        for weight, momentum in zip(self._hidden, self._momenta, strict=True):
            if weight.grad is not None:
                ahead = weight.grad.lerp(momentum.lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM)
                update = orthogonalised(ahead.flatten(1))
                tall = math.sqrt(max(1, len(update) / update.shape[1]))
                weight.sub_(update.view(weight.shape) * (_MUON_RATE * rate * tall))
        for average, weight in zip(self._average, self.weights, strict=False):
            average.lerp_(weight, max(1 - settings.average, 1 / (index + 1)))

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Put the average in place of the weights meanwhile, if one is kept."""

        def swap() -> None:
            for average, weight in zip(self._average, self.weights, strict=False):
                average.data, weight.data = weight.data, average.data

        swap()
        try:
            yield
        finally:
            swap()

    def tensors(self) -> list[Any]:
        return [*self._adam.state.values(), *self._momenta, *self._average]

    def state(self) -> dict[str, Any]:
        return {"optimiser": self._adam.state_dict(), "others": [*self._momenta, *self._average]}

    def restore(self, state: dict[str, Any]) -> None:
        self._adam.load_state_dict(state["optimiser"])
        for own, saved in zip(self._momenta + self._average, state.get("others", []), strict=True):
            own.copy_(saved)
