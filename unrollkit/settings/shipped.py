"""Where the weights that come with unrollkit are, and which network they fit."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unrollkit.errors import UnrollkitError
from unrollkit.settings.parts import built_in

SHIPPED = "shipped"
_FOLDER = Path(__file__).parents[1] / "models" / "weights"
#: Other values of these give the same weights another meaning, or no place at all.
_ARCHITECTURE = (
    "network.channels", "network.blocks", "network.init", "network.sigma", "network.sharpen",
    "outer_skip",
)  # fmt: skip
_FINE_TUNING_RATE = 5e-4
#: What a model that is loaded by its name adds to its file, since it is meant for measured scans.
FOR_MEASURED_SCANS = {"cbct": {"refit.iterations": 20}}


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.safetensors"))}


def shipped_path(modality: str) -> Path:
    models, part = shipped_models(), built_in("modalities").get(modality)
    if part and part.borrows:
        return models[part.borrows[0]]
    if modality not in models:
        raise UnrollkitError(
            f"No weights are shipped for modality {modality}, only for {' and '.join(models)}."
        )
    return models[modality]


def shipped_architecture(modality: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that the weights need, which `given` must not contradict, and a gentle rate."""
    from safetensors import safe_open

    with safe_open(shipped_path(str(modality)), "np") as file:
        stored = json.loads(file.metadata()["settings"])
    for key in _ARCHITECTURE:
        value = given.get(key, stored[key])
        if (list(value) if isinstance(value, tuple) else value) != stored[key]:
            raise UnrollkitError(
                f"network.weights=shipped needs {key}={stored[key]}, not {value}. Leave {key} out."
            )
    return {key: stored[key] for key in _ARCHITECTURE} | {"lr": _FINE_TUNING_RATE}
