"""The three kinds of part, and the table that finds them by name.

A modality or a method is a module in `unrollkit.modalities` or `unrollkit.methods` with an object
called `PART`. Checking settings imports those modules, so they import torch inside functions only.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

if TYPE_CHECKING:
    from pathlib import Path

    import numpy as np
    from deepinv.physics import LinearPhysics
    from torch import Tensor, nn

    from unrollkit.data.catalog import Item
    from unrollkit.data.measure import Measured
    from unrollkit.models.denoiser import Denoiser
    from unrollkit.models.problem import Measurements, Problem
    from unrollkit.models.subproblem import Subproblem
    from unrollkit.operators.box import Box, Shape
    from unrollkit.settings.run import Settings
    from unrollkit.settings.schema import Section

#: From one scan to its estimates, one for each pass. The last is the reconstruction.
Reconstruct = Callable[["Measurements"], Iterable["Tensor"]]


class Modality:
    """How a kind of scan is measured, stored, forecast and shown.

    One that extends `modalities.linear.Linear` needs only `label` and `operator`.
    """

    label: str
    #: The settings that bear on this modality and not on every one.
    settings: ClassVar[set[str]] = set()
    #: What its operator can do besides A and Aᵀ, as methods and settings ask for it.
    offers: ClassVar[set[str]] = set()
    #: The methods that a study scores beside its cells.
    references: tuple[str, ...] = ("least_squares", "tv")
    #: The kinds of measured scan that it takes, as `Source.kind` names them.
    scan_kinds: tuple[str, ...] = ()
    #: The kinds of generated object that resemble its volumes, taken in turn.
    objects: tuple[str, ...] = ()
    channels = 1
    non_negative = False
    #: Whether volumes have physical units, so that a weight can be given in those.
    in_units = False
    #: Whether the slices along the first axis are measured independently.
    slice_wise = False
    #: Whether H is fitted in the form for complex images.
    two_sided = False
    #: Whether `filtered` applies to the starts and the baselines too, which without it would
    #: take thousands of iterations.
    always_weighted = False
    #: Another modality whose models serve this one, and the settings that they then run with.
    borrows: tuple[str, dict[str, Any]] | None = None
    #: The volumes that one evaluation of AᵀA holds beyond what `operators.cost` allows any.
    scratch_volumes = 0
    #: TV's relative weight for a lone scan, which has nothing to tune it on.
    tv_weight = 5e-4
    #: What the scoring protocol must add for this modality, as a sentence.
    protocol = ""
    #: What every trained trial's figures must be read with, as sentences.
    caveats: tuple[str, ...] = ()

    def samplings(self, settings: Settings) -> dict[str, float]:
        """The amounts of data that each volume is measured with, by label, the sparsest first."""
        return {"measured": 1}

    def vary(self, settings: Settings, rng: np.random.Generator) -> dict[str, Any]:
        """Changes to the settings that give a generated object a sampling of its own."""
        return {}

    def check(self, settings: Settings, item: Item) -> None:
        """Refuse a volume or scan that these settings cannot be scored on."""

    def fingerprint(self, settings: Settings, items: Sequence[Item]) -> str:
        """A digest of whatever decides the operator besides the settings and the data."""
        return ""

    def check_device(self, settings: Settings, device: str) -> None:
        """Refuse a device on which the operator would be wrong."""

    def backend(self, settings: Settings, device: str) -> str:
        """A name for the operator on this device if it is not the CPU's operator, else empty."""
        return ""

    def owns(self, physics: LinearPhysics) -> bool:
        """Whether a scan with this operator is of this modality."""
        return False

    def operator(self, settings: Settings, item: Item, amount: float, device: str) -> LinearPhysics:
        """The operator of one sampling, from sizes alone."""
        raise NotImplementedError

    def blank(self, settings: Settings, item: Item, amount: float) -> LinearPhysics:
        """An operator that takes as much memory, and runs on tensors that hold no data."""
        return self.operator(settings, item, amount, "cpu")

    def measure(
        self, settings: Settings, item: Item, rng: np.random.Generator, device: str
    ) -> Iterator[Measured]:
        """Every sampling of one volume or scan."""
        raise NotImplementedError

    def phantom(self, shape: Shape, rng: np.random.Generator) -> Tensor:
        """A seeded volume (z, y, x), for a run with no data."""
        raise NotImplementedError

    def store(self, physics: LinearPhysics) -> dict[str, np.ndarray]:
        """What `restore` needs. With nothing stored, `operator` makes the operator again."""
        return {}

    def restore(self, arrays: Mapping[str, np.ndarray], backend: str) -> LinearPhysics:
        raise NotImplementedError

    def enclose(self, physics: LinearPhysics, y: Tensor) -> tuple[LinearPhysics, Box] | None:
        """If the object reaches outside the volume: an operator that holds it, and the volume."""
        return None

    def image(self, volume: Tensor) -> np.ndarray:
        """(1, C, z, y, x) as it is scored and shown: (z, y, x), or (C, z, y, x) for several."""
        return volume[0].squeeze(0).cpu().numpy()

    def workspace(self, settings: Settings, item: Item, amount: float) -> int:
        """The pixels that one evaluation of AᵀA forms at once, if it forms projections."""
        return 0

    def cached_numbers(self, settings: Settings, item: Item) -> int:
        """How many float32 numbers an item's measurements, operators and targets take on disk."""
        return 0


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
    #: The settings, or whole groups of them, that can change its result.
    settings: ClassVar[set[str]] = set()
    #: Its own group of settings, which takes the method's name.
    options: type[Section] | None = None
    #: What a modality must offer for it.
    needs: str | None = None
    trains = False
    #: Whether training applies the operator to each box.
    takes_data_steps = False

    def uses(self, settings: Settings, key: str) -> bool:
        return bool({key, key.partition(".")[0]} & self.settings)

    def start(self, settings: Settings) -> str | None:
        """The first estimate that it starts from. Only a network is given TV's."""
        if "start" not in self.settings:
            return None
        learned = "network" in self.settings
        return "least_squares" if settings.start == "tv" and not learned else settings.start

    def dims(self, settings: Settings) -> int | None:
        """Whether its network works on slices (2) or on volumes (3)."""
        return (2 if settings.patch.count("x") == 1 else 3) if "patch" in self.settings else None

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
        self, denoiser: Denoiser, start: Tensor, problems: list[Subproblem], turns: Iterator[int]
    ) -> Tensor:
        """The output of a method that trains, on a batch of boxes."""
        raise NotImplementedError

    def passes(
        self, denoiser: Denoiser, problem: Problem, most: int, progress: Any = None
    ) -> Iterator[Tensor]:
        """Its estimates of a whole volume, in the data's units, after up to `most` passes."""
        raise NotImplementedError


class Network:
    """A prior: a module that keeps the shape of (B, C, y, x) or (B, C, z, y, x)."""

    #: The settings of the group `network` that only this one uses.
    settings: ClassVar[set[str]] = set()
    #: Whether it is known to draw no random numbers, and to run on weights that hold no data.
    blank_weights = False

    def build(self, settings: Settings, channels: int) -> nn.Module:
        raise NotImplementedError

    def initialise(self, settings: Settings, network: nn.Module) -> None:
        """Give the network any weights that training starts from."""

    def gain(self, settings: Settings) -> float:
        """The factor on its output. An optimiser moves every weight by about the learning rate,
        which at full scale is large beside the small correction that is to be learned."""
        return 0.1 if settings.outer_skip else 1.0


@cache
def built_in(kind: str) -> dict[str, Any]:
    """The parts in the package `kind`: `modalities`, `methods` or `models.networks`."""
    package = import_module(f"unrollkit.{kind}")
    names = (found.name for found in pkgutil.iter_modules(package.__path__))
    modules = {name: import_module(f"{package.__name__}.{name}") for name in names}
    return {name: module.PART for name, module in modules.items() if hasattr(module, "PART")}


def modality_of(physics: LinearPhysics) -> str:
    owners = (name for name, part in built_in("modalities").items() if part.owns(physics))
    return next(owners, "custom")


class Traits(NamedTuple):
    label: str
    trains: bool


def method_traits(name: str) -> Traits:
    """What a report needs to know of a method. It runs none of a user's code."""
    part = built_in("methods").get(name)
    return Traits(part.label, part.trains) if part else Traits(str(name), False)
