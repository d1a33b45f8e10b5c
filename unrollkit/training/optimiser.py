"""How gradients change the weights: Adam, or Muon for the hidden layers; and their average."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from unrollkit.settings.run import Settings

#: Muon's updates have a spectral norm of 1, and take this many times the rate that Adam's do.
_MUON_RATE, _MOMENTUM = 10, 0.9
#: Without it the weights grow from stage to stage, until the network learns nothing more.
_WEIGHT_DECAY = 0.1


def constant_steps(settings: Settings, step: int = 0) -> int:
    """How many of a stage's steps are taken at `lr`. They are the same in every longer run."""
    return int(round(len(settings.stage_at(step)[1]) * (1 - settings.decay), 6))


def learning_rate(settings: Settings, step: int) -> float:
    """Constant, and then a cosine decay from `lr` to `final_lr`.

    Each stage begins anew, at a lower rate than the last, as less is left for it to correct.
    """
    stage, steps = settings.stage_at(step)
    rate, decaying = settings.lr / math.sqrt(1 + stage), steps[constant_steps(settings, step) :]
    if step < decaying.start:
        return rate
    share = (1 + math.cos(math.pi * (step - decaying.start) / len(decaying))) / 2
    return settings.final_lr + (rate - settings.final_lr) * share


def orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1, by Jordan's Newton-Schulz iteration.

    `torch.optim.Muon` takes no kernels, and computes in bf16, which is slow where it is emulated.
    On the Gram matrix, the iteration is cheap in fp32. A GPU may round fp32 products to TF32, under
    which it sometimes diverges, so there it runs in double precision.
    """
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-20)
    exact = matrix.double() if matrix.is_cuda else matrix
    gram = exact @ exact.T
    product = identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    for _ in range(5):
        factor = 3.4445 * identity - 4.775 * gram + 2.0315 * gram @ gram
        product, gram = factor @ product, factor @ gram @ factor
    return (product @ exact).to(matrix.dtype)


def hidden_layers(network: nn.Module, image: Tensor) -> list[Tensor]:
    """The weights of the convolutions and linear layers that reach the output through another."""
    layers: dict[Any, Tensor] = {}
    hooks = [
        layer.register_forward_hook(
            lambda layer, _, out: layers.update({out.grad_fn: layer.weight})
        )
        for layer in network.modules()
        if isinstance(layer, nn.modules.conv._ConvNd | nn.Linear)
    ]
    with torch.enable_grad(), torch.random.fork_rng([image.device] if image.is_cuda else []):
        nodes, seen = [network.eval()(image).grad_fn], {None}
    for hook in hooks:
        hook.remove()
    while nodes:  # Back through the autograd graph, as far as the first layer on each path.
        if (node := nodes.pop()) not in seen:
            seen.add(node)
            nodes += [] if node in layers else [before for before, _ in node.next_functions]
    last = {id(weight) for node, weight in layers.items() if node in seen}
    hidden = {id(weight) for weight in layers.values()} - last
    return [weight for weight in network.parameters() if id(weight) in hidden]


class Optimiser:
    """Trains a `network` whose images have `channels` channels."""

    def __init__(self, settings: Settings, network: nn.Module, channels: int) -> None:
        self.settings, self._network = settings, network
        weights: list[Tensor] = [w for w in network.parameters() if w.requires_grad]
        self.weights = weights
        self._traced = bool(settings.network.factory)
        # An output layer must grow slowly, so it stays with Adam. DRUNet registers its own last.
        self._hidden: list[Tensor] = []
        if settings.optimiser == "muon" and self._traced:
            box = settings.seen(settings.box_shape(settings.data.shape))[-(settings.dims or 3) :]
            sides = [min(side + -side % settings.padding, 64) for side in box]
            self._hidden = hidden_layers(network, weights[0].real.new_zeros(1, channels, *sides))
            self._hidden = [weight for weight in self._hidden if not weight.is_complex()]
        elif settings.optimiser == "muon":
            self._hidden = [weight for weight in weights if weight.ndim > 1][:-1]
        others = [w for w in weights if not any(w is hidden for hidden in self._hidden)]
        # The fused update needs no temporary copy of the weights.
        betas, fused = (0.9, settings.beta2), not any(w.is_meta or w.is_complex() for w in others)
        self._adam = torch.optim.Adam([{"params": others}], betas=betas, fused=fused)
        self._momenta = [torch.zeros_like(weight) for weight in self._hidden]
        self._average = [each.detach().clone() for each in self._averaged() if settings.average]

    def _averaged(self) -> list[Tensor]:
        """The weights and a user's network's buffers, such as BatchNorm's statistics."""
        state = self._network.state_dict(keep_vars=True).values() if self._traced else ()
        buffers = {id(each): each for each in state if torch.is_tensor(each)}.values()
        return self.weights + [b for b in buffers if b.is_floating_point() and not b.requires_grad]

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
                if settings.method_impl.staged:
                    weight.mul_(1 - _MUON_RATE * rate * _WEIGHT_DECAY)
                weight.sub_(update.view(weight.shape) * (_MUON_RATE * rate * tall))
        for average, weight in zip(self._average, self._averaged(), strict=False):
            average.lerp_(weight, max(1 - settings.average, 1 / (index + 1)))

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Put the average in place of the weights meanwhile, if one is kept."""

        def swap() -> None:
            for average, weight in zip(self._average, self._averaged(), strict=False):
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
        for own, saved in zip(self._momenta + self._average, state["others"], strict=True):
            own.copy_(saved)
