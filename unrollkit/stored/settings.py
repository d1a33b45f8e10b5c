"""Settings as stored files hold them, and as they enter a trial's id."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unrollkit.files import read_json

#: What a stored file means by omitting a setting, whatever today's default is. An entry never
#: changes. A new setting is added with the value that describes the code before it.
OMITTED: dict[str, Any] = read_json(Path(__file__).with_name("defaults.json"))

#: The settings that enter an id at any value. Any other does only where it differs from `OMITTED`,
#: so that adding one changes no id. This list never changes.
_ALWAYS_IN_ID = set(
    """modality method patch slab_depth unroll_depth approximation start filtered step_size
    outer_skip steps batch_size accumulation lr final_lr beta2 clip_norm seed precision
    checkpointing padding protocol data.phantoms data.shape data.oversampling data.noise data.views
    data.detector data.rates data.coils data.centre_radius data.validation data.test data.groups
    data.seed network.channels network.blocks network.sigma network.weights network.init fit.form
    fit.solver fit.factors fit.symmetric fit.probes fit.steps fit.batch_size fit.lr
    inference.passes inference.tiles inference.overlap least_squares.iterations tv.weight
    tv.iterations pnp.weight pnp.iterations dpir.weight dpir.iterations dpir.sigma_start
    dpir.sigma_end dpir.weights inr.steps inr.lr inr.final_lr inr.hidden inr.features
    inr.resolution inr.levels inr.base_resolution inr.table_size inr.rays""".split()  # noqa: SIM905
)


def renamed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Stored settings, without those that no longer exist."""
    values = dict(stored)
    values.pop("network.trace", None)
    baseline = values.pop("least_squares.baseline_iterations", None)
    if baseline and values.get("method") == "least_squares":
        values["least_squares.iterations"] = baseline
    return values


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting of today, as a stored file states it or means it."""
    return OMITTED | renamed(stored)


def in_id(identity: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What a trial's id is a digest of. A finished trial may lie under a later form instead."""
    kept = {
        key: value
        for key, value in identity.items()
        if key in _ALWAYS_IN_ID or key not in OMITTED or value != OMITTED[key]
    }
    if "network.factory" in kept and ("optimiser" in kept or "average" in kept):
        # Without this mark, Muon took other layers of a user's network, and no buffer was averaged.
        return [kept | {"network.trace": True}, kept]
    return [kept]
