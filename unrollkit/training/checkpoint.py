"""The state of an unfinished training, kept twice so that one damaged file loses little."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from unrollkit.files import atomic_path, code_version
from unrollkit.stored.trials import upgraded_checkpoint
from unrollkit.stored.versions import VERSIONS

_LAST, _PREVIOUS = "checkpoint.pt", "checkpoint.previous.pt"


def save_checkpoint(folder: Path, state: dict[str, Any]) -> None:
    # Through a buffer, so that a full disk is an OSError and not one of torch's RuntimeErrors.
    buffer = io.BytesIO()
    torch.save({"format_version": VERSIONS["checkpoint"], "code": code_version(), **state}, buffer)
    with atomic_path(folder / _LAST) as temporary:
        temporary.write_bytes(buffer.getbuffer())
        if (folder / _LAST).exists():
            (folder / _LAST).replace(folder / _PREVIOUS)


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


def remove_checkpoints(folder: Path) -> None:
    for path in [*folder.glob("checkpoint.*"), *folder.glob(".partial-*")]:
        path.unlink(missing_ok=True)
