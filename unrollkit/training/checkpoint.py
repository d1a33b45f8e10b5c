"""The state of a training, kept twice so that one damaged file loses little.

The state from just before the rate decays outlasts the training, and a longer one goes on from it.
"""

import io
import pickle
import shutil
import zipfile
from pathlib import Path
from typing import Any

import torch

from unrollkit.files import atomic_path, code_version, write_json
from unrollkit.stored.trials import upgraded_checkpoint
from unrollkit.stored.versions import VERSIONS
from unrollkit.training.record import CODE_FILE

#: The folder of a staged training's estimates.
ESTIMATES = "checkpoint.estimates"
_LAST, _PREVIOUS = "checkpoint.pt", "checkpoint.previous.pt"
#: What follows `checkpoint.` in the name of each file that an unfinished trial keeps.
_ENDINGS = "pt previous.pt damaged previous.damaged code.json hardware.json scores.json"


def save_checkpoint(folder: Path, state: dict[str, Any], lineage: str = "") -> None:
    """With a `lineage`, it is the one that is kept for the longer trainings of that lineage."""
    # Through a buffer, so that a full disk is an OSError and not one of torch's RuntimeErrors.
    buffer = io.BytesIO()
    torch.save({"format_version": VERSIONS["checkpoint"], **state}, buffer)
    name = f"extend-{lineage}-{state['history']['step']}.pt" if lineage else _LAST
    with atomic_path(folder / name) as temporary:
        temporary.write_bytes(buffer.getbuffer())
        if not lineage and (folder / _LAST).exists():
            (folder / _LAST).replace(folder / _PREVIOUS)
    write_json(folder / CODE_FILE, state["code"])


def _read(path: Path) -> dict[str, Any] | None:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch.load itself checks no checksum.
                return None
        return torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, EOFError, RuntimeError, ValueError):
        return None


def load_checkpoint(folder: Path, notes: list[str]) -> dict[str, Any] | None:
    """The newest whole checkpoint. A damaged one is set aside, with a word in `notes`.

    Its `code` names each version of the code that has trained it, this one included, as in `a+b`.
    """
    for path in (folder / _LAST, folder / _PREVIOUS):
        if not path.exists():
            continue
        state = _read(path)
        if state is None:
            path.replace(path.with_suffix(".damaged"))
            notes.append(f"{path.name} was damaged; training went on from an earlier state.")
        else:
            state = upgraded_checkpoint(path, state)
            versions = dict.fromkeys([*state["code"].split("+"), code_version()])
            state["code"] = "+".join(versions)
            if len(versions) > 1:
                notes.append("Part of its training ran under another version of unrollkit.")
            return state
    return None


def shorter_training(trials: Path, lineage: str, last_step: int) -> dict[str, Any] | None:
    """The latest state up to `last_step` that any trial has kept of this lineage."""
    kept = trials.glob(f"*/extend-{lineage}-*.pt")
    steps = {path: int(end) for path in kept if (end := path.stem.split("-", 2)[2]).isdecimal()}
    for path in sorted(steps, key=steps.__getitem__, reverse=True):
        if steps[path] <= last_step and (state := _read(path)):
            return upgraded_checkpoint(path, state)
    return None


def remove_checkpoints(folder: Path) -> None:
    ours = [folder / f"checkpoint.{ending}" for ending in _ENDINGS.split()]
    for path in [*ours, *folder.glob(".partial-*")]:
        path.unlink(missing_ok=True)
    shutil.rmtree(folder / ESTIMATES, ignore_errors=True)
