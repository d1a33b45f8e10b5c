"""What all of our operators add to deepinv's `LinearPhysics`."""

from collections.abc import Mapping
from typing import Any

from deepinv.physics import LinearPhysics
from deepinv.physics.noise import ZeroNoise
from torch import nn

from unrollkit.errors import UnrollkitError


def check_linear(physics: object) -> None:
    if not isinstance(physics, LinearPhysics):
        raise UnrollkitError(f"physics must be a deepinv LinearPhysics, got {type(physics)}.")


class Physics(LinearPhysics):
    """It pickles, and follows deepinv's protocol: `A(x, mask=m)` is `update(mask=m)`, then A."""

    #: What `update` can replace. `_set` takes these.
    _updatable: tuple[str, ...] = ()

    def __init__(self, **options: Any) -> None:
        # deepinv's defaults are lambdas, and one noise model that all operators share.
        super().__init__(A=None, sensor_model=nn.Identity(), noise_model=ZeroNoise(), **options)
        self.noise_model.noise_model = nn.Identity()

    def update_parameters(self, **kwargs: Any) -> None:
        given = self._own(kwargs)
        if others := [name for name in given if name not in self._updatable]:
            known = " and ".join(self._updatable) or "none"
            raise UnrollkitError(
                f"{type(self).__name__} has no parameter {others[0]}. It has {known}, besides "
                "those of its noise model."
            )
        if given:
            self._set(**given)

    def _own(self, kwargs: Mapping[str, Any]) -> dict[str, Any]:
        """deepinv hands the noise model's parameters to the operator too."""
        return {
            name: value
            for name, value in kwargs.items()
            if value is not None and name != "seed" and not hasattr(self.noise_model, name)
        }

    def _set(self, **parameters: Any) -> None:
        """Replace attributes, and never write into them: copies of the operator share them."""
        raise NotImplementedError
