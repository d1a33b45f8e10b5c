"""The methods, by name. Checking settings needs these, and no torch."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

#: A pass over the training scans costs about as much as training on this many whole volumes.
_PASS = 10


@dataclass(frozen=True)
class Method:
    """What planning knows of a method."""

    name: str
    label: str
    _: KW_ONLY
    #: What a modality must offer for it.
    needs: str | None = None
    #: Whether it starts from the estimate that the setting `start` names.
    takes_start: bool = True
    #: Whether it trains a network, and whether that training applies the operator to each box.
    trains: bool = False
    takes_data_steps: bool = False
    #: Whether it trains a network for each iteration, one after another.
    staged: bool = False
    #: The method whose trained network it runs.
    prior: str | None = None
    #: Whether it draws from `seed` although it has no trained network.
    seeded: bool = False
    #: As `dims`, for a network that does not follow `patch`.
    fixed_dims: int | None = None

    @property
    def has_network(self) -> bool:
        return self.trains or self.prior is not None

    def start(self, settings: Any) -> str | None:
        """The first estimate that it starts from. Only a network is given TV's."""
        if self.name == "least_squares":  # It is its start, unless it tunes its iterations.
            return "adjoint" if settings.least_squares.iterations == "auto" else "least_squares"
        if not self.takes_start:
            return None
        plain = settings.start == "tv" and not self.has_network
        return "least_squares" if plain else settings.start

    def prerequisite(self, settings: Any) -> Any:
        """The settings of the trial whose model it uses, or None."""
        return settings.replace(method=self.prior) if self.prior else None

    def cost(self, settings: Any) -> float:
        """Its work, roughly, in voxels through the network. It orders and paces trials."""
        if self.name == "tv":  # With its tuning, an iteration costs about as much as training.
            return float(settings.tv.iterations * math.prod(settings.data.shape))
        # A step has a fixed cost of about a small patch's.
        voxels = 4096 + math.prod(settings.box_shape(settings.data.shape))
        patches = settings.steps * settings.batch_size * settings.accumulation
        calls = settings.unroll_depth if self.takes_data_steps else 1
        passes = self.staged * settings.unroll_depth * _PASS * math.prod(settings.data.shape)
        return float(calls * patches * voxels + passes) if self.trains else 0.0


METHODS = {
    method.name: method
    for method in (
        Method("unrolled", "Unrolled", trains=True, takes_data_steps=True),
        Method("postprocess", "Post-processing", trains=True),
        Method("staged", "Staged", trains=True, staged=True),
        Method("fdk", "FDK", needs="fdk", takes_start=False),
        Method("rss", "Zero-filled RSS", needs="rss", takes_start=False),
        Method("least_squares", "Least squares", takes_start=False),
        Method("tv", "TV"),
        Method("pnp", "PnP-αPGD", prior="postprocess"),
        Method("dpir", "DPIR", fixed_dims=2),
        Method("inr", "INR", seeded=True, fixed_dims=3),
        Method("user", "Your method", takes_start=False),
    )
}


def method_traits(name: str) -> tuple[str, bool]:
    """A method's label, and whether it trains. Finding them runs none of a user's code."""
    method = METHODS.get(name, Method(name, str(name)))
    return method.label, method.trains


def modality_of(physics: object) -> str:
    """A built-in operator names its modality. Any other is `custom`."""
    return getattr(type(physics), "_modality", "custom")
