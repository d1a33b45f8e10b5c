"""All the settings of a run, and tables of their names, defaults and effects."""

import re
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field
from pydantic.fields import FieldInfo

from unrollkit.settings import schema
from unrollkit.settings.fields import (
    Affects,
    Count,
    Decay,
    Effect,
    Name,
    NonNegative,
    Patch,
    Positive,
    Section,
    Whole,
    constant,
    fields_of,
    flatten,
    name_or,
    setting,
)
from unrollkit.settings.schema import iterates, only, unrolls

#: The settings that may name a user's function.
CODE = ("method", "start", "loss", "metrics", "network.factory", "operator.factory")
IN_MODEL = ("method", "start", "fit", "network", "model")


def _can_filter(run: Any) -> bool:
    modality = run.modality_impl
    in_start = modality.always_weighted and run.method_impl.start(run)
    return "ramp" in modality.offers and (iterates(run) or bool(in_start))


class Declared(Section):
    """The fields of `Settings`. Their docstrings are docs/settings.md."""

    modality: str = setting("cbct", "method")
    """`cbct`, `mri` or `radial`; choose it through the preset. Your own operator makes it
    `custom`."""
    method: Name = setting("unrolled", "method", common=True)
    """`unrolled`, [`staged`](staged.md), `postprocess`, `fdk`, `rss`, `least_squares`, `tv`, `pnp`,
    `dpir`, `inr`, or [your own](own_parts.md#a-method)."""
    patch: Patch = setting("8x32x32", "model", common=True)
    """The training patch: three sides for a 3D network, two for a 2D one, or `full`."""
    slab_depth: Count = setting(
        8, "model", when=lambda run: run.patch == "full" and run.modality_impl.slice_wise
    )
    """The number of slices that `patch=full` takes in Cartesian MRI."""
    unroll_depth: Count = setting(2, "model", when=iterates, common=True)
    """The number of unrolled iterations, K, or of stages."""
    approximation: bool = setting(False, "model", when=unrolls, common=True)
    """Use a fitted approximation H in place of AᵀA."""
    start: Annotated[str, name_or("least_squares", "fdk", "adjoint", "tv")] = setting(
        "tv", "method", when=lambda run: run.method_impl.takes_start
    )
    """The first estimate: `least_squares`, `fdk`, `adjoint` (Aᵀy / L), `tv`, or
    [your own](own_parts.md#a-start). Methods without a network take least squares for `tv`."""
    filtered: bool = setting(True, "method", when=_can_filter)
    """Weight the data step: by the ramp filter in CT, and by the density weights in non-Cartesian
    MRI."""
    ramp_cap: Positive | None = setting(
        1.0, "model", when=lambda run: run.modality == "cbct" and iterates(run) and run.filtered
    )
    """CT's ramp is flat above this × views / (π × columns) cycles per pixel."""
    step_size: Positive | Literal["auto"] = setting(
        "auto", "model", when=lambda run: unrolls(run) and run.data_step != "cg"
    )
    """The gradient step, in units of 1/L, and under 2. `auto` is 0.6 from CT's TV start, which
    already fits the data, and 1.9 from any other."""
    data_step: Literal["gradient", "cg"] = setting("gradient", "model", when=unrolls)
    """`cg` follows each network step with a few iterations of conjugate gradients, so that the last
    operation is a data step."""
    guide: Literal["fista", "subsets"] = constant(
        "fista", "model", when=lambda run: run.method_impl.staged
    )
    """The solver of a stage's data step. `subsets` takes ordered subsets of CT's views."""
    outer_skip: bool = setting(True, "network")
    """Add the network's output to its input."""
    non_negative: bool = setting(True, "model", when=only("cbct"))
    """Clamp the network's result at zero. CT only."""
    flips: bool = setting(True, "model")
    """Show the network its input flipped and rotated."""
    steps: Count = setting(600, "training", common=True)
    """The number of updates of the weights, of all stages together."""
    voxels: Count | None = setting(None, "nothing")
    """The voxels that training sees in all. It replaces `steps`, so that patches compare at equal
    data."""
    batch_size: Count = setting(2, "training")
    """The patches that go through the network together."""
    accumulation: Count = setting(1, "training")
    """The batches whose gradients are added up in each step."""
    loss: Annotated[str, name_or("mse", "charbonnier", "log_mse")] = setting("log_mse", "training")
    """On the scaled image: `mse`; `charbonnier`, a smoothed absolute error; `log_mse`, the log of
    each patch's MSE, so that easy and hard patches count alike; or
    [your own](own_parts.md#a-loss)."""
    loss_knee: Positive = constant(
        0.01, "training", when=lambda run: run.loss in ("charbonnier", "log_mse")
    )
    """The knee of `charbonnier`. `log_mse` adds its square to the MSE, so that patches of air do
    not take over the gradient."""
    optimiser: Literal["adam", "muon"] = setting("muon", "training")
    """`muon` updates the hidden layers with Muon, at ten times Adam's rate."""
    lr: Positive = setting(2e-3, "training", common=True)
    """Adam's learning rate."""
    decay: Annotated[Positive, Field(le=1)] = setting(0.4, "training")
    """The last share of the steps, in which the rate falls on a cosine. Until then it is constant,
    so that a run can be [extended](studies.md#training-for-longer)."""
    final_lr: NonNegative = setting(1e-6, "training")
    """Where the decay of the rate ends."""
    beta2: Decay = setting(0.95, "training")
    """Adam's β₂."""
    clip_norm: Positive | None = setting(1.0, "training")
    """The gradient's largest norm, or `null`."""
    average: Decay = setting(0.9, "training")
    """The decay of a running average of the weights, which is then what is scored and saved."""
    seed: Whole = setting(
        0,
        "result",
        when=lambda run: run.method_impl.has_network or run.method_impl.seeded,
        common=True,
    )
    """Seeds the first weights and the patches. The data have `data.seed`."""
    device: Literal["auto", "cpu", "cuda"] = setting("auto", "nothing")
    """`auto` takes the GPU if there is one, and stops if torch cannot use it."""
    precision: Literal["auto", "fp32", "bf16"] = setting("auto", "model")
    """That of the network alone. `auto` is bf16 where the hardware has it."""
    checkpointing: Literal["none", "iteration", "block", "tiles"] = setting(
        "none", "model", common=True
    )
    """What the backward pass recomputes, to save memory. That is each call of the network
    (`iteration`), each residual block as well (`block`), or
    [each tile](method.md#tiled-checkpoints)."""
    tile: Patch = setting("8x128x128", "model", when=lambda run: run.checkpointing == "tiles")
    """What the network sees at once with `checkpointing=tiles`. Two sides keep the patch's
    depth."""
    padding: Literal[8, 16] = setting(8, "model")
    """The network's input is padded to a multiple of this. 16 is deepinv's rule, which spares
    patches whose sides are all 32, 40, 48 and so on."""
    protocol: Literal["volume", "paper_ct", "paper_ct_fixed_peak", "calgary", "fastmri"] = setting(
        "volume", "result"
    )
    """[How PSNR and SSIM are computed](data.md#scores)."""
    metrics: tuple[Name, ...] = setting((), "result")
    """[Your own scores](own_parts.md#a-metric), each as `file.py:name`."""
    validate_every: Whole = setting(0, "nothing")
    """Steps between validations. 0 validates at the end, and scores one validation scan at about
    ten steps on the way. It does not change a trial's id."""
    save_interval: NonNegative = setting(20, "nothing")
    """Seconds between checkpoints. It does not change a trial's id."""
    data: schema.Data = schema.Data()
    operator: schema.Operator = schema.Operator()
    network: schema.NetworkOptions = schema.NetworkOptions()
    fit: schema.Fit = schema.Fit()
    inference: schema.Inference = schema.Inference()
    refit: schema.Refit = schema.Refit()
    least_squares: schema.LeastSquaresOptions = schema.LeastSquaresOptions()
    tv_start: schema.TvStart = schema.TvStart()
    dpir: schema.DpirOptions = schema.DpirOptions()
    inr: schema.InrOptions = schema.InrOptions()
    pnp: schema.PnpOptions = schema.PnpOptions()
    tv: schema.TvOptions = schema.TvOptions()


def effect_of(key: str, field: FieldInfo) -> Effect:
    """What the field declares. A method's own options need declare nothing."""
    declared = next((entry for entry in field.metadata if isinstance(entry, Effect)), None)
    group = key.partition(".")[0]
    if isinstance(Declared.model_fields[group].default, schema.MethodOptions):
        own = declared or Effect("result")
        return replace(own, when=lambda run: run.method == group and own.when(run))
    if declared is None:
        raise TypeError(f"{key} does not say what it affects: declare it with `setting`.")
    return declared


def name_of_field(key: str) -> str:
    """The setting that a key belongs to, as `network.options.width` does to `network.options`."""
    return ".".join(key.split(".")[:2])


def affected_by(key: str) -> Affects:
    """For a key of `flat` or of `identity`."""
    if key == "code.start":
        return "start"
    return EFFECTS[name_of_field(key.removeprefix("code."))].affects


def _summary(field: FieldInfo) -> str:
    text = " ".join(f"{field.description}".split())
    return re.sub(r"\]\(.*?\)|[`\[]", "", text).split(". ")[0].rstrip(".")


EFFECTS = {key: effect_of(key, field) for key, field in fields_of(Declared).items()}
#: The settings, which a user may give.
FIELDS = {key: field for key, field in fields_of(Declared).items() if not EFFECTS[key].constant}
_VALUES = flatten(Declared().model_dump(mode="json"))
DEFAULTS = {key: value for key, value in _VALUES.items() if key in FIELDS}
CONSTANTS = {key: value for key, value in _VALUES.items() if key not in FIELDS}
#: The settings that name a file, which counts by its content.
FILES = ("data.geometry", *(key for key in FIELDS if key.endswith(".weights")))
#: The settings that most users need, each with its first sentence as plain text.
COMMON = {key: _summary(field) for key, field in FIELDS.items() if EFFECTS[key].common}
