"""What every method provides. Checking settings imports this, so it must not import torch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

    from unrollkit.models.denoiser import Denoiser
    from unrollkit.models.problem import Measurements, Problem
    from unrollkit.models.subproblem import Subproblem
    from unrollkit.settings.run import Settings
    from unrollkit.settings.schema import Section

#: From one scan to its estimates, one for each pass. The last is the reconstruction.
Reconstruct = Callable[["Measurements"], Iterable["Tensor"]]


@dataclass
class Context:
    """What a method may use besides its settings. It reaches no test volume."""

    device: str
    #: The samplings' labels, and the mean validation PSNR at one of them. The last argument
    #: names the candidate, so that a resumed trial does not score it again.
    labels: Sequence[str] = ()
    validate: Callable[[Reconstruct, str, str], float] | None = None
    #: A relative weight to use where there is no validation.
    weight: float | None = None
    #: The model file of the method's `prerequisite`.
    prior: Path | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Method:
    """A way to reconstruct. One that trains nothing needs `label` and `build`."""

    label: str
    #: Its own group of settings, which takes the method's name.
    options: type[Section] | None = None
    #: What a modality must offer for it.
    needs: str | None = None
    #: Whether it takes the setting `start`, runs a trained network, or else draws from `seed`.
    takes_start = has_network = seeded = False
    trains = False
    #: Whether training applies the operator to each box.
    takes_data_steps = False

    def uses(self, settings: Settings, key: str) -> bool:
        """Whether one of its own `options` can change the result."""
        return True

    def start(self, settings: Settings) -> str | None:
        """The first estimate that it starts from. Only a network is given TV's."""
        if not self.takes_start:
            return None
        plain = settings.start == "tv" and not self.has_network
        return "least_squares" if plain else settings.start

    def dims(self, settings: Settings) -> int | None:
        """Whether its network works on slices (2) or on volumes (3)."""
        return (2 if settings.patch.count("x") == 1 else 3) if self.has_network else None

    def prerequisite(self, settings: Settings) -> Settings | None:
        """The trial whose model it uses."""
        return None

    def cost(self, settings: Settings) -> float:
        """Its work, roughly, in voxels through the network. It orders and paces trials."""
        return 0.0

    def build(self, settings: Settings, context: Context) -> Reconstruct:
        """The reconstruction of a method that trains nothing."""
        raise NotImplementedError

    def apply(
        self, denoiser: Denoiser, start: Tensor, problems: list[Subproblem], flips: Iterator[int]
    ) -> Tensor:
        """The output of a method that trains, on a batch of boxes."""
        raise NotImplementedError

    def passes(
        self, denoiser: Denoiser, problem: Problem, most: int, progress: Any = None
    ) -> Iterator[Tensor]:
        """Its estimates of a whole volume, in the data's units, after up to `most` passes."""
        raise NotImplementedError
