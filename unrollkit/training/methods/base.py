"""What a method that trains nothing provides: `build(settings, context)`, in a module of its name.

`settings/parts.py` has the table of methods. Those that train run in `training/step.py` and
`reconstruct/inference.py`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

from torch import Tensor

from unrollkit.core.data_term import DataTerm
from unrollkit.data.sample import Measurements
from unrollkit.reconstruct.starts import user_solution
from unrollkit.settings.code import UserFunction
from unrollkit.settings.run import Settings

#: From one scan to its estimates, one for each pass. The last is the reconstruction.
Reconstruct = Callable[[Measurements], Iterable[Tensor]]


@dataclass
class Context:
    """What a method may use besides its settings. It reaches no test volume."""

    device: str
    #: The samplings' labels, and the mean validation PSNR at one of them. The last argument
    #: names the candidate, so that a resumed trial does not score it again.
    labels: Sequence[str] = ()
    validate: Callable[[Reconstruct, str, str], float] | None = None
    #: The validation scans at one of the samplings.
    scans: Callable[[str], Iterable[Measurements]] = lambda label: ()
    #: A relative weight to use where there is no validation, and the noise that it was tuned at.
    weight: float | None = None
    noise: float | None = None
    #: The model file of the method's `prerequisite`.
    prior: Path | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def build(settings: Settings, context: Context) -> Reconstruct:
    name = settings.method
    if isinstance(name, UserFunction):
        return lambda s: [user_solution(name, s.y, s.physics, *DataTerm.of(s.physics, s.y).shape)]
    if name in ("fdk", "rss"):
        return lambda scan: [getattr(scan.physics, name)(scan.y)]
    return import_module(f"{__package__}.{name}").build(settings, context)
