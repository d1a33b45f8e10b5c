"""Where the weights that come with unrollkit are, and which settings a model file holds."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open

from unrollkit.errors import UnrollkitError
from unrollkit.files import check_version
from unrollkit.settings.parts import built_in

SHIPPED = "shipped"
_FOLDER = Path(__file__).parents[1] / "reconstruct" / "weights"
MODEL_FORMAT_VERSION = 3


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


def stored_settings(path: Path) -> dict[str, Any] | None:
    """The settings in a model file, where one that is missing has its default.

    None if there is no such file, or if it holds bare weights.
    """
    if not path.is_file():
        return None
    try:
        with safe_open(path, "np") as file:
            metadata = file.metadata() or {}
    except SafetensorError as error:
        if path.suffix.lower() != ".safetensors":
            return None
        raise UnrollkitError(f"{path} is not a whole safetensors file ({error}).") from None
    if "unrollkit_format_version" not in metadata:
        return None
    check_version(path, metadata["unrollkit_format_version"], MODEL_FORMAT_VERSION)
    try:
        return dict(json.loads(metadata["settings"]))
    except (KeyError, TypeError, ValueError):
        raise UnrollkitError(f"{path} is damaged: its settings cannot be read.") from None
