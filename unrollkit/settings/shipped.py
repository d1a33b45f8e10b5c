"""Where the weights that come with unrollkit are."""

from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.settings.modalities import MODALITIES

SHIPPED = "shipped"
_FOLDER = Path(__file__).parents[1] / "reconstruct" / "weights"


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.safetensors"))}


def shipped_path(modality: str) -> Path:
    models, part = shipped_models(), MODALITIES.get(modality)
    if part and part.borrows:
        return models[part.borrows[0]]
    if modality not in models:
        raise UnrollkitError(
            f"No weights are shipped for modality {modality}, only for {' and '.join(models)}."
        )
    return models[modality]
