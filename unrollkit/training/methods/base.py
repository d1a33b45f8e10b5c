"""What a method's module provides. `settings/parts.py` has the table of methods.

One that trains nothing has `build(settings, context)`, which returns a `Reconstruct`.

One that trains has `apply`, its output on a batch of boxes, and `passes`, its estimates of a whole
volume in the data's units after each of up to `most` passes.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor

    from unrollkit.reconstruct.problem import Measurements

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
