"""The header of a model file.

Versions 1 and 2 hold all of a run's settings, and version 3 those that decide the model's result.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError, safe_open

from unrollkit.errors import UnrollkitError
from unrollkit.stored.settings import completed
from unrollkit.stored.versions import VERSIONS, check_version

_VERSION = "unrollkit_format_version"
#: The key of the JSON that describes a `uk.Unrolled`, in a file of `uk.save`.
OWN_MODEL = "unrollkit_unrolled"


class Header(NamedTuple):
    #: Every setting. Of those that only training uses, version 3 knows none.
    settings: dict[str, Any]
    #: The names of the settings that the file speaks for.
    stated: list[str]
    #: The channels of its images.
    channels: int
    #: The modality of the operator that it was trained with, if that is known.
    operator: str | None
    #: See `Catalog.seen`. Models of 0.3 and earlier do not say.
    seen: dict[str, str] | None


def model_metadata(
    settings: dict[str, Any], channels: int, operator: str, seen: dict[str, str] | None
) -> dict[str, str]:
    facts = {"settings": json.dumps(settings), "channels": str(channels), "operator": operator}
    facts |= {} if seen is None else {"seen": json.dumps(seen)}
    return {_VERSION: str(VERSIONS["model"]), **facts}


def read_header(path: Path) -> Header | None:
    """None if there is no such file, or if it holds bare weights."""
    if not path.is_file():
        return None
    try:
        with safe_open(path, "np") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tail = file.get_slice("m_tail.weight").get_shape() if "m_tail.weight" in names else []
    except SafetensorError as error:
        if path.suffix.lower() != ".safetensors":
            return None
        raise UnrollkitError(f"{path} is not a whole safetensors file ({error}).") from None
    if _VERSION not in metadata:
        return None
    version = check_version(path, "model", metadata[_VERSION])
    try:
        stored = dict(json.loads(metadata["settings"]))
        seen = dict(json.loads(metadata["seen"])) if "seen" in metadata else None
        # Version 1 has only DRUNet's last layer to tell the channels, and names no operator.
        channels = int(metadata["channels"]) if "channels" in metadata else next(iter(tail), 1)
    except (KeyError, TypeError, ValueError):
        raise UnrollkitError(f"{path} is damaged: its settings cannot be read.") from None
    settings = completed(stored)
    stated = [key for key in settings if key in stored or version < 3]
    known = None if settings["modality"] == "custom" else settings["modality"]
    return Header(settings, stated, channels, metadata.get("operator", known), seen)
