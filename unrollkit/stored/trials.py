"""A trial's `result.json` and its checkpoints.

Version 1 of the result has no `scores`, and version 2 ends at `notes`.
"""

import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from unrollkit.files import read_json
from unrollkit.stored.models import read_header
from unrollkit.stored.settings import completed
from unrollkit.stored.versions import check_version


def read_result(path: Path) -> dict[str, Any]:
    """The fields of a `Record`."""
    result = dict(read_json(path))
    check_version(path, "result", result.pop("format_version"))
    if result["status"] == "done" and "inference.passes" in result["settings"]:
        metrics = result.setdefault("metrics", {})
        metrics.setdefault("passes", 1 + ("first_pass_psnr" in metrics))
    if not isinstance(seen := result.get("seen", []), dict):
        result["seen"] = _seen_as_marks(seen, result["split"], result["settings"])
    return result


def _seen_as_marks(
    digests: list[str], split: dict[str, list[str]], settings: dict[str, Any]
) -> dict[str, str]:
    """Version 3 lists the digests of the volumes' bytes. Before it, only their names are known."""
    names = [(name, side) for side in ("train", "validation") for name in split.get(side, ())]
    own = [digest[:16] for digest in digests] or [f"name:{name}" for name, _ in names]
    seen = dict(zip(own, (side for _, side in names), strict=False))
    for pattern in settings.get("data.groups", ()):
        sides = [side for name, side in names if fnmatchcase(name, pattern)]
        seen |= {f"group:{pattern}": side for side in sides[:1]}
    return seen


def seen_by(model: Path) -> dict[str, str]:
    """What a model and its ancestors trained and tuned on, as far as it or its result tells."""
    header, result = read_header(model), model.parent / "result.json"
    if header and header.seen is None and model.name == "model.safetensors" and result.is_file():
        return read_result(result)["seen"]
    return header and header.seen or {}


def trial_settings(
    all_settings: dict[str, Any], identity: dict[str, Any], model: Path
) -> dict[str, Any]:
    """Every setting of a trial, from its result and its model file."""
    if all_settings:
        return completed(all_settings)
    # Versions 1 and 2 hold only the settings of the trial's id, and files by their digests.
    if header := read_header(model):
        return header.settings
    kept = {k: v for k, v in identity.items() if not re.search(r"^code\.|\.weights$", k)}
    return completed({"filtered": False} | kept)


def upgraded_checkpoint(path: Path, state: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has Adam's state alone, and calls the network `unet`."""
    check_version(path, "checkpoint", state.pop("format_version", None))
    weights = {re.sub(r"^unet\.", "network.", name): w for name, w in state["weights"].items()}
    return {"code": "earlier", "others": []} | state | {"weights": weights}
