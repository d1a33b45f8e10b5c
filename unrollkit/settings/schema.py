"""The groups of settings. Their docstrings are docs/settings.md."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import Field, JsonValue

from unrollkit.settings.fields import (
    Count,
    Detector,
    Fraction,
    Name,
    Names,
    NonNegative,
    Objects,
    Positive,
    Rate,
    Section,
    Several,
    Shape,
    Share,
    Side,
    Spokes,
    Weight,
    Whole,
    constant,
    setting,
)


def only(*modalities: str) -> Callable[[Any], bool]:
    return lambda run: run.modality in modalities


def unrolls(run: Any) -> bool:
    return run.method_impl.takes_data_steps


def iterates(run: Any) -> bool:
    return unrolls(run) or run.method_impl.staged


def _drunet(run: Any) -> bool:
    return not run.network.factory


def _starts_from(kind: str) -> Callable[[Any], bool]:
    return lambda run: run.method_impl.start(run) == kind


def _by_adam(run: Any) -> bool:
    return run.fit.solver == "adam"


def _has_rays(run: Any) -> bool:
    return "rays" in run.modality_impl.offers


class Data(Section):
    """The volumes, their simulated scans and the split"""

    path: str | None = setting(None, "nothing")
    """The same as `--data`. A trial's id follows the files' content, and not their place."""
    phantoms: Annotated[int, Field(ge=3, le=10_000)] = setting(
        30, "result", when=lambda run: run.data.path is None
    )
    """How many phantoms to use when there is no `data.path`."""
    varied: bool = setting(True, "result", when=lambda run: run.data.path is None)
    """The phantoms are [objects of many kinds](data.md#generated-objects), not all of one."""
    shape: Shape = setting((64, 64, 64), "scans", common=True)
    """The size of phantoms, and what volumes are resampled into."""
    oversampling: Annotated[int, Field(ge=1, le=4)] = setting(2, "scans")
    """How much finer the grid is on which scans are simulated."""
    noise: NonNegative = setting(0.01, "scans", common=True)
    """The norm of the simulated noise, relative to the measurements'. In Cartesian MRI, relative to
    the full k-space's. With `data.simulation=scanner` it is the most that is drawn."""
    views: Several[Side] = setting((20, 30), "scans", when=only("cbct"), common=True)
    """CT view counts. One model trains on all of them."""
    detector: Detector = setting(
        (80, 96), "scans", when=lambda run: run.modality == "cbct" and not run.data.geometry
    )
    """Rows and columns of the simulated CT detector."""
    geometry: str | None = setting(None, "scans", when=only("cbct"))
    """A [scan description](ct_scans.md), whose orbit, detector and voxel size the simulated CT
    scans take."""
    simulation: Literal["simple", "scanner"] = setting(
        "simple", "scans", when=only("cbct", "mri", "radial")
    )
    """`scanner` draws another scanner for each volume, with its own noise, and its own
    [flaws](data.md#simulated-ct) in CT or [phase, coils and mask](data.md#simulated-mri) in MRI.
    `simple` has one ideal scanner."""
    rates: Several[Rate] = setting((4.0, 8.0), "scans", when=only("mri"), common=True)
    """Acceleration rates of Cartesian MRI. One model trains on all of them."""
    spokes: Several[Spokes] = setting((150, 300), "scans", when=only("radial"))
    """Spoke counts of radial MRI. One model trains on all of them."""
    coils: Annotated[int, Field(ge=1, le=128)] = setting(6, "scans", when=only("mri", "radial"))
    """The number of simulated coils."""
    centre_radius: Count = setting(6, "scans", when=only("mri", "radial"))
    """The radius of the centre of k-space from which coil maps are estimated. Cartesian masks
    sample it in full."""
    validation: Share = setting(0.1, "result")
    """A fraction of the volumes, a count, or a list of names."""
    test: Share = setting(0.19, "result")
    """The same, for the test volumes."""
    groups: Names = setting((), "result")
    """Name patterns. The matches of each stay on one side of the split."""
    seed: Whole = setting(0, "scans")
    """Seeds the phantoms, the noise, the masks and the split."""
    generated: Objects = setting(24, "training")
    """How many [generated objects](data.md#generated-objects) join the training set."""
    cropped: Fraction = constant(0.5, "training", when=lambda run: run.data.generated)
    """The share of those that are cut off at both ends, as scans of a body's part are."""
    zoomed: Fraction = constant(0.0, "training", when=lambda run: run.data.generated)
    """The share of them that are wider than the field of view."""


class NetworkOptions(Section):
    """The network"""

    channels: tuple[Side, Side, Side, Side] = setting((12, 16, 16, 16), "network", when=_drunet)
    """The channels at DRUNet's four scales."""
    blocks: Annotated[int, Field(ge=1, le=64)] = setting(1, "network", when=_drunet)
    """Residual blocks per scale, on the way down and again on the way up."""
    sigma: NonNegative = constant(0.1, "network", when=_drunet)
    """The value of DRUNet's noise channel."""
    weights: str | None = setting(
        None, "training", when=lambda run: _drunet(run) or run.network.weights
    )
    """What [training starts from](#training-from-a-model): a model file, or `shipped`. Or bare
    weights in a `.pth` or `.safetensors` file, or `deepinv` to download its 2D ones; for DRUNet,
    these need `network.init=deepinv`."""
    init: Literal["residual", "deepinv"] = setting("residual", "network", when=_drunet)
    """`residual` has layers of unit gain and an output that starts at zero and is scaled by 0.1; it
    needs `outer_skip`."""
    sharpen: Positive = setting(10.0, "network", when=lambda run: run.outer_skip)
    """The gain on the detail of the network's input. It needs `outer_skip`."""
    noise_input: bool = setting(True, "network", when=lambda run: _drunet(run) and iterates(run))
    """Tell DRUNet the noise level, as estimated from the scan. `postprocess` does not."""
    remove_phase: bool = setting(True, "network", when=only("mri", "radial"))
    """In MRI, remove a smooth phase before the network, and put it back after."""
    factory: Name | None = setting(
        None, "network", when=lambda run: run.network.factory, common=True
    )
    """[Your own network](own_parts.md#a-network), as `file.py:name`."""
    options: dict[str, JsonValue] = setting({}, "network", when=lambda run: run.network.factory)
    """Your network's keyword arguments, each given as `network.options.NAME`."""


class Operator(Section):
    """The operator"""

    backend: Literal["auto", "paper", "numba", "astra", "triton"] = setting(
        "auto", "result", when=only("cbct")
    )
    """CT's [projector](cone_beam.md#back-ends)."""
    factory: Name | None = setting(None, "result", when=only("custom"))
    """[Your own operator](own_parts.md#an-operator)."""
    options: dict[str, JsonValue] = setting({}, "result", when=only("custom"))
    """Your operator's keyword arguments, each given as `operator.options.NAME`."""


class Fit(Section):
    """The approximation H"""

    form: Literal["increment", "paper"] = constant(
        "increment", "model", when=lambda run: run.approximates
    )
    """[How H enters the gradient](method.md#training-on-boxes)."""
    solver: Literal["alternating", "adam"] = constant("alternating", "fit")
    """[How H is fitted](approximation.md#fitting)."""
    factors: Count = constant(1, "fit")
    """The number of diagonal-circulant factors."""
    symmetric: bool = constant(False, "fit")
    """Use ½(H + Hᵀ)."""
    probes: Count | None = constant(None, "fit", when=lambda run: not _by_adam(run))
    """Random probes for `alternating`; `null` chooses by operator."""
    steps: Count = setting(3000, "fit", when=_by_adam)
    """Steps of Adam in the paper's [fit](approximation.md#fitting), which only `paper-*` uses."""
    batch_size: Count = constant(4, "fit", when=_by_adam)
    """Fresh probes per step of `adam`."""
    lr: Positive | None = constant(None, "fit", when=_by_adam)
    """The rate of `adam`; `null` is the paper's."""


class Inference(Section):
    """Reconstruction"""

    passes: Literal[1, 2, "auto"] = setting(1, "model", when=unrolls)
    """1 stops after the first pass; [`auto`](method.md#reconstruction) lets validation decide."""
    tiles: Literal["slab", "patch"] = setting("slab", "model")
    """The first pass's tiles: whole slices at the patch's depth (`slab`), or `patch` to save
    memory."""
    overlap: Annotated[float, Field(ge=0, le=0.9)] = constant(0.25, "model")
    """The share of each side by which tiles overlap."""
    exact: bool = constant(
        True,
        "model",
        when=lambda run: run.approximates and run.data_step == "cg" and run.fit.form != "paper",
    )
    """Conjugate gradients on the whole volume take AᵀA. With a poor H they would spoil it."""


class LeastSquaresOptions(Section):
    """Least squares"""

    iterations: Count | Literal["auto"] = setting(
        "auto",
        "start",
        when=lambda run: "least_squares" in (run.method, run.method_impl.start(run)),
    )
    """Of the baseline, and of `start=least_squares`. `auto` tunes the baseline's on the validation
    volumes, and gives a start 20 in MRI and otherwise 30."""


class TvStart(Section):
    """The TV start"""

    strength: Positive = constant(0.3, "start", when=_starts_from("tv"))
    """TV's weight, relative to the scan's noise. With `subsets`, that is the noise in the plain
    Aᵀy, and 0.3 to 0.6 suits."""
    iterations: Count = setting(12, "start", when=_starts_from("tv"))
    """Its iterations. In CT, each is one sweep through the views."""
    solver: Literal["fista", "subsets"] = constant("subsets", "start", when=_starts_from("tv"))
    """`subsets` takes ordered subsets of CT's views."""


class Refit(Section):
    """The [refit](method.md#the-refit) that ends a reconstruction"""

    iterations: Whole = constant(0, "model")
    """0 leaves it out."""
    strength: Positive = constant(0.35, "model", when=lambda run: run.refit.iterations)
    """TV's weight, relative to the residual."""


class MethodOptions(Section):
    """A group that takes a method's name, and affects that method's result alone."""


class TvOptions(MethodOptions):
    """The TV baseline"""

    weight: Weight = "auto"
    """λ: in the data's units for CT, and on the scaled image for MRI. `auto` tunes it on the
    validation volumes."""
    iterations: Count = 15
    """In CT, sweeps through the views by ordered subsets. Otherwise, and in `paper-cbct`,
    iterations of FISTA."""
    solver: Literal["fista", "subsets"] = constant("subsets", "result", when=_has_rays)
    """In CT, `subsets` takes ordered subsets of the views."""
    follow_noise: bool = constant(True, "result", when=lambda run: run.tv.weight == "auto")
    """A tuned weight follows each scan's noise, but for some stored studies."""


class PnpOptions(MethodOptions):
    """The PnP baseline"""

    weight: Weight = "auto"
    """The paper's λ, or `auto` to tune it."""
    iterations: Count = constant(12)
    """Iterations of PnP-αPGD."""


class DpirOptions(MethodOptions):
    """The DPIR baseline"""

    weight: Weight = "auto"
    """The paper's λ, or `auto` to tune it."""
    follow_noise: bool = constant(True, "result", when=lambda run: run.dpir.weight == "auto")
    """As TV's."""
    iterations: Count = constant(8)
    """Iterations of half-quadratic splitting."""
    sigma_start: Positive = constant(49 / 255)
    """The denoiser's first noise level."""
    sigma_end: Positive = constant(2e-3)
    """Its last noise level."""
    weights: str | None = None
    """RAM's weights: a file, or `deepinv` to download them. With `null` the trial is skipped."""


class InrOptions(MethodOptions):
    """The INR baseline"""

    steps: Count = 500
    """Steps of Adam."""
    lr: Positive = constant(4e-3)
    """Its learning rate."""
    final_lr: NonNegative = constant(1e-3)
    """Where the cosine decay of the rate ends."""
    hidden: Count = constant(32)
    """Units in each of the two hidden layers."""
    features: Count = constant(4)
    """Features per vertex."""
    resolution: Side = 48
    """The finest level of CT's hash grid, or the side of MRI's dense grid."""
    levels: Count = constant(3, "result", when=_has_rays)
    """Levels of CT's hash grid."""
    base_resolution: Side = constant(8, "result", when=_has_rays)
    """Its coarsest level."""
    table_size: Count = constant(2**19, "result", when=_has_rays)
    """Its entries per level."""
    rays: Count = constant(512, "result", when=_has_rays)
    """Rays per step, for CT."""
