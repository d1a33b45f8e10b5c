"""`uk.reconstruct`: one scan, by the method that best predicts its own measurements."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from deepinv.physics import LinearPhysics
from torch import Tensor, nn

from unrollkit.core.data_term import DataTerm
from unrollkit.errors import UnrollkitError
from unrollkit.io.scan import Scan
from unrollkit.io.scans import read_scan
from unrollkit.operators.box import Shape, as_shape
from unrollkit.operators.contents import moved
from unrollkit.progress import OnProgress, Stages
from unrollkit.reconstruct.held_out import Split, split
from unrollkit.reconstruct.model import Model, load
from unrollkit.reconstruct.own import as_model
from unrollkit.reconstruct.problem import enclose
from unrollkit.reconstruct.search import climb
from unrollkit.reconstruct.tv import Tv
from unrollkit.settings.modalities import MODALITIES
from unrollkit.settings.parts import modality_of
from unrollkit.settings.shipped import shipped_models

_DIRECT = ("fdk", "rss")
#: A given model is checked on held-out measurements, which doubles its time, up to this size.
_CHECKED_VOXELS = 128**3
#: A model may predict this much worse than its start or TV. Where they were that close on scans
#: with ground truth, the model had the better image.
_LEEWAY = 1.03


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What `uk.reconstruct` returns.

    Attributes:
        x: (1, C, z, y, x) in the data's units, from all the measurements.
        method: What made it: "tv", "fdk", "rss", "cbct", "mri", or "model" fa `Model`, or a
            `uk.Unrolled`.
        tv_weight: TV's relative weight, if TV was run.
        held_out: Each method's relative error on the measurements that were left out. A given
            model is compared with its own "start".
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

    "auto" leaves out an eighth of the measurements, and reconstructs from the rest with the shipped
    model and with TV at several weights. Whichever predicts the missing ones best then
    reconstructs from all of them. A given model is checked in that way against its own start, if
    the volume has at most 128³ voxels, and a warning says if it predicts worse.

    Args:
        scan: a `Scan`, or a path for `read_scan`.
        method: "auto", "tv", "fdk", "rss", the shipped "cbct" or "mri", a `Model`, or a
            `uk.Unrolled`.
        tv_weight: for "tv", a relative weight in place of the tuned one.
        tile: how much (z, y, x) of the volume a network sees at once. By default a model's own.
        device: where to compute, and where the result is. By default where a `uk.Unrolled` is,
            or else the measurements.
        progress: called with the stage, its work done so far and its total.

    Examples:
        ```python
        result = uk.reconstruct("head.h5")
        print(result.method, result.held_out)
        ```
    """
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
    return solve(y, moved(read.physics, y.device), method, tv_weight, None, progress, tile)


def _usable(device: torch.device | str | None) -> torch.device | None:
    try:
        return None if device is None else torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise UnrollkitError(f"device={device!r} cannot be used: {error}") from None


def _tune(parts: Split, stages: Stages) -> tuple[float, float]:
    """The weight whose result best predicts what `parts` left out, and that result's error."""
    tv, errors, x = Tv.of(parts.y, parts.physics), {}, None
    # In CT, noise that was fitted lies along the views used, where the others miss it. So half the
    # weight must lower their error by this factor.
    margin = 1.03 if tv.subsets else 1

    def quality(weight: float) -> float:
        nonlocal x
        x = tv.solve(weight, rough=True, start=x, progress=stages(f"TV at {weight:.2g}"))
        errors[weight] = parts.error(x)
        return -errors[weight] / margin ** math.log2(weight)

    weight, _ = climb(quality, tv.typical_weight, 2.5)
    return weight, errors[weight]


@torch.no_grad()
def solve(
    y: Tensor,
    physics: LinearPhysics,
    method: str | Model,
    tv_weight: float | None = None,
    tv_iterations: int | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    tile: Shape | None = None,
) -> Reconstruction:
    """`reconstruct` on checked arguments."""

    def stage(name: str) -> OnProgress | None:
        return partial(progress, name) if progress else None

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
    tunes = method in ("auto", "tv") and tv_weight is None
    checks = (
        model is not None and math.prod(DataTerm.of(physics, y).volume_shape) <= _CHECKED_VOXELS
    )
    parts, errors = split(y, physics) if tunes or checks else None, {}
    if parts and model and modality_of(parts.physics) == kind:
        starts: list[Tensor] = []
        x = model._estimate(
            parts.y, parts.physics, lambda it: stage(f"{it}, held out"), starts.append, tile
        )
        errors = {name: parts.error(x)} | ({} if tunes else {"start": parts.error(starts[0])})
        del starts, x
    if parts and tunes:
        tv_weight, errors["tv"] = _tune(parts, stage)
    if "start" in errors and not errors[name] <= _LEEWAY * errors["start"]:
        warnings.warn(
            f"The model predicts held-out measurements worse than its own start does (errors of "
            f"{errors[name]:.1%} and {errors['start']:.1%}), so it may not suit this scan. Leave "
            "out the model, and the better of the shipped one and TV is chosen.",
            stacklevel=4,
        )
    if model is None or _LEEWAY * errors.get("tv", math.inf) < errors.get(name, 0):
        tv = Tv.of(y, physics, fista=tv_iterations is not None)
        name, tv_weight = "tv", tv_weight or tv.typical_weight
        x = tv.solve(tv_weight, tv_iterations, progress=stage("TV"))
    else:
        x = model._estimate(y, physics, stage, tile=tile)
    return Reconstruction(box.crop(x).contiguous() if box else x, name, tv_weight, errors)
