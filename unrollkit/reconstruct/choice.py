"""`uk.reconstruct`: one scan, by the method that its own measurements favour."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from deepinv.physics import LinearPhysics
from torch import Tensor, nn

from unrollkit.errors import UnrollkitError
from unrollkit.io.scan import Scan
from unrollkit.io.scans import read_scan
from unrollkit.operators.box import Shape, as_shape
from unrollkit.operators.contents import moved
from unrollkit.operators.noise import noise_level
from unrollkit.reconstruct.clock import Clock
from unrollkit.reconstruct.held_out import Score, Trial, trials_of
from unrollkit.reconstruct.model import Model, load
from unrollkit.reconstruct.own import as_model
from unrollkit.reconstruct.problem import enclose
from unrollkit.reconstruct.search import climb
from unrollkit.reconstruct.tv import Tv
from unrollkit.settings.modalities import MODALITIES
from unrollkit.settings.parts import modality_of
from unrollkit.settings.shipped import shipped_models

_DIRECT = ("fdk", "rss")
#: A model is out if it leaves this share of the image's coarsest structure unexplained.
_UNEXPLAINED = 0.15
#: The best weight in a trial is a little high for the scan, which has more samples and less noise.
_FROM_TRIAL = 0.88
#: A few views or lines of k-space cannot settle a near tie, which goes to the model.
_DOUBT = 0.1
_ADVICE = "Leave out the model, and the better of the shipped one and TV is chosen."


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What `uk.reconstruct` returns.

    Attributes:
        x: (1, C, z, y, x) in the data's units, from all the measurements.
        method: What made it: "tv", "fdk", "rss", "cbct", "mri", or "model" for your own.
        tv_weight: TV's relative weight, if TV was run.
        held_out: Each method's relative error on the measurements that were left out.
    """

    x: Tensor = field(repr=False)
    method: str
    tv_weight: float | None = None
    held_out: dict[str, float] = field(default_factory=dict)


def reconstruct(
    scan: Scan | str | os.PathLike[str],
    method: Any = "auto",
    *,
    tv_weight: float | None = None,
    tile: Sequence[int] | None = None,
    device: torch.device | str | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> Reconstruction:
    """Reconstruct one scan.

    "auto" tries the shipped model, and TV at several weights, on a part of the scan with an eighth
    of the measurements left out. The better one then reconstructs from all of them. A given model
    is tried in the same way, and a warning says if TV does better. A `uk.Unrolled` is only run,
    since you may want to see a network that is still poor.

    Args:
        scan: a `Scan`, or a path for `read_scan`.
        method: "auto", "tv", "fdk", "rss", the shipped "cbct" or "mri", a `Model`, or a
            `uk.Unrolled`.
        tv_weight: for "tv", a relative weight in place of the tuned one.
        tile: how much (z, y, x) of the volume a network sees at once. By default a model's own.
        device: where to compute, and where the result is. By default where a `uk.Unrolled` is,
            or else the measurements.
        progress: called with the stage, its work done so far and its total. The stage "In all"
            counts the seconds of the whole call.

    Raises:
        UnrollkitError: A given model's result contradicts the strongest measurements.

    Examples:
        ```python
        result = uk.reconstruct("head.h5")
        print(result.method, result.held_out)
        ```
    """
    checked = not isinstance(method, nn.Module)
    if isinstance(method, nn.Module):  # It stays on its device.
        device = device or next((weight.device for weight in method.parameters()), None)
    method = as_model(method)
    names = ("auto", "tv", *_DIRECT, *shipped_models())
    if not isinstance(method, Model) and method not in names:
        raise UnrollkitError(
            f"method must be {', '.join(names)} or a Model from uk.load(path), not {method!r}."
        )
    if tv_weight is not None and (method != "tv" or not 0 < tv_weight < math.inf):
        raise UnrollkitError(f"tv_weight needs method='tv', and must be positive: got {tv_weight}.")
    if not isinstance(scan, Scan | str | os.PathLike):
        raise UnrollkitError(f"scan must be a uk.Scan or a path, not {type(scan).__name__}.")
    tile, device = None if tile is None else as_shape(tile, "tile"), _usable(device)
    read = scan if isinstance(scan, Scan) else read_scan(os.fspath(scan), target=False)
    y = read.y.to(device)
    return solve(y, moved(read.physics, y.device), method, tv_weight, None, progress, tile, checked)


def _usable(device: torch.device | str | None) -> torch.device | None:
    try:
        return None if device is None else torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise UnrollkitError(f"device={device!r} cannot be used: {error}") from None


def _tune(trial: Trial, noise: float, clock: Clock) -> tuple[float, float, Score]:
    """TV's best weight in the trial, the scale that it is relative to, and its score."""
    tv = Tv.of(trial.y, trial.physics)
    tried: dict[float, tuple[float, Score]] = {}

    def quality(weight: float) -> float:
        """Scores compare in pairs, so each weight's quality follows from that of the nearest."""
        nearest = min(tried, key=lambda other: abs(math.log(other / weight)), default=0)
        before, other = tried.get(nearest, (0, None))
        progress = clock.stage(f"TV at {weight:.2g}")
        score = trial.score(
            tv.solve(weight, rough=True, start=other.x if other else None, progress=progress)
        )
        tried[weight] = before - score.excess(other or score), score
        return tried[weight][0]

    weight, _ = climb(quality, tv.likely_weight(noise * trial.coarseness), 2)
    return weight, tv.weight_scale, tried[weight][1]


def _unexplained(x: Tensor, y: Tensor, physics: LinearPhysics) -> float:
    """The back-projected residual, relative to Aᵀy, in blocks so large that noise averages out."""
    blocks = as_shape([min(4, side) for side in x.shape[2:]], "The blocks")
    left = F.adaptive_avg_pool3d(physics.A_adjoint(physics.A(x) - y), blocks)
    whole = F.adaptive_avg_pool3d(physics.A_adjoint(y).abs_(), blocks)
    return float(left.double().norm() / whole.double().norm()) if whole.any() else 0.0


@torch.no_grad()
def solve(
    y: Tensor,
    physics: LinearPhysics,
    method: str | Model,
    tv_weight: float | None = None,
    tv_iterations: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    tile: Shape | None = None,
    checked: bool = True,
) -> Reconstruction:
    """`reconstruct` on valid arguments. `checked` holds a model's result against the scan."""
    if len(y) != 1 or not y.isfinite().all():
        raise UnrollkitError("The measurements must be one scan, with no NaN or infinite value.")
    y, kind = y if y.is_complex() else y.float(), modality_of(physics)
    modality = MODALITIES[kind]
    if isinstance(method, str) and method in _DIRECT:
        if method not in modality.offers:
            direct = [name for name in _DIRECT if name in modality.offers]
            raise UnrollkitError(f"{method} is not for {modality.label}: use {[*direct, 'tv'][0]}.")
        return Reconstruction(getattr(physics, method)(y), method)

    # Every method gets a volume that holds the whole object, or none could explain the views.
    physics, box = enclose(physics, y) or (physics, None)
    name, model = ("model", method) if isinstance(method, Model) else (method, None)
    shipped = modality.borrows[0] if modality.borrows else kind
    if name in shipped_models() or (name == "auto" and shipped in shipped_models()):
        name = shipped if name == "auto" else name
        model = load(name)
    x: Tensor | None
    trial: Trial | None
    clock, scale, scores, loses = Clock(progress), None, {}, False
    tunes = checked and not tv_weight
    noise = noise_level(y, physics) if tunes else 0.0
    for trial in trials_of(y, physics, noise, rival=model is not None) if tunes else ():
        growth = trial.coarseness * y.numel() / trial.y.numel()
        if model and modality_of(trial.physics) == kind:
            x = model._estimate(
                trial.y, trial.physics, lambda it: clock.stage(f"{it}, trial"), tile
            )
            scores[name] = trial.score(x)
            clock.expect(None, growth)
        tv_weight, scale, scores["tv"] = _tune(trial, noise, clock)
        tv_trial, tv_weight = f"TV at {tv_weight:.2g}", _FROM_TRIAL * tv_weight / trial.coarseness
        loses = (
            bool(model) and name in scores and not scores[name].excess(scores["tv"], _DOUBT) <= 0
        )
        if not loses:
            break
    errors, trial, scores = {each: score.error for each, score in scores.items()}, None, {}

    x = None
    if model and not (loses and method == "auto"):
        x = model._estimate(y, physics, clock.stage, tile)
        if checked and not (share := _unexplained(x, y, physics)) <= _UNEXPLAINED:
            if method != "auto":
                raise UnrollkitError(
                    f"The model's result leaves {share:.0%} of the scan's strongest measurements "
                    f"unexplained, so the model does not suit this scan. {_ADVICE}"
                )
            x = None
        elif loses:
            warnings.warn(f"TV did better than the model in a trial. {_ADVICE}", stacklevel=4)
    if x is None:
        name, tv = "tv", Tv.of(y, physics, fista=tv_iterations is not None)
        if tv_weight and scale:
            tv_weight *= scale / tv.weight_scale
            clock.expect({"TV": tv_trial}, 2 * growth)
        tv_weight = tv_weight or tv.likely_weight(noise)
        x = tv.solve(tv_weight, tv_iterations, progress=clock.stage("TV"))
    clock.finish()
    return Reconstruction(box.crop(x).contiguous() if box else x, name, tv_weight, errors)
