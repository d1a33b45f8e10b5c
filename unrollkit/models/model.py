"""A trained network with its settings, and the safetensors file that holds both."""

from __future__ import annotations

import json
import os
from pathlib import Path

import torch
from deepinv.physics import LinearPhysics
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from unrollkit.errors import UnrollkitError
from unrollkit.files import atomic_path, check_version
from unrollkit.models.denoiser import Denoiser
from unrollkit.models.inference import OnProgress, passes
from unrollkit.models.problem import modality_of, pose
from unrollkit.settings.run import from_flat

FORMAT_VERSION = 1
_KINDS = {"cbct": "cone-beam CT", "mri": "multi-coil MRI", "custom": "a user-defined operator"}


class Model:
    """A trained reconstruction network. Get one from `unrollkit.load`."""

    def __init__(self, denoiser: Denoiser) -> None:
        self._denoiser = denoiser

    @property
    def settings(self) -> dict[str, object]:
        """The settings that it was trained with, by their dotted names."""
        return self._denoiser.settings.flat()

    @torch.no_grad()
    def reconstruct(
        self, y: Tensor, physics: LinearPhysics, progress: OnProgress | None = None
    ) -> Tensor:
        """Volumes (B, C, z, y, x) in the data's units, computed on the device of `y`."""
        settings = self._denoiser.settings
        if modality_of(physics) != settings.modality:
            raise UnrollkitError(
                f"This model was trained for {_KINDS[settings.modality]}, and the scan is from "
                f"{_KINDS[modality_of(physics)]}. Use a model trained on that kind of scan."
            )
        denoiser = self._denoiser.to(y.device)
        volumes = []
        for scan in (y if y.is_complex() else y.float()).split(1):
            *_, volume = passes(denoiser, pose(scan, physics, settings), progress)
            volumes.append(volume)
        return torch.cat(volumes) if len(volumes) > 1 else volumes[0]


def save_denoiser(denoiser: Denoiser, path: Path) -> None:
    # Paths of the training machine mean nothing where the model is used.
    settings = denoiser.settings.flat() | dict.fromkeys(
        ("data.path", "network.weights", "dpir.weights")
    )
    metadata = {"unrollkit_format_version": str(FORMAT_VERSION), "settings": json.dumps(settings)}
    weights = {name: w.cpu().contiguous() for name, w in denoiser.unet.state_dict().items()}
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(weights, metadata))


def load_denoiser(path: Path) -> Denoiser:
    if not path.is_file():
        raise UnrollkitError(f"There is no model file {path}.")
    try:
        with safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise UnrollkitError(
            f"{path} is not a whole safetensors file ({error}). Models are never unpickled: "
            "give the model.safetensors of a trial."
        ) from None
    version = metadata.get("unrollkit_format_version")
    if version is None:
        raise UnrollkitError(f"{path} holds weights, but is not a model saved by unrollkit.")
    check_version(path, version, FORMAT_VERSION)
    try:
        settings = from_flat(json.loads(metadata["settings"]))
        # On the meta device, settings that overstate the network allocate nothing.
        with torch.device("meta"):
            denoiser = Denoiser(settings, channels=len(weights["m_tail.weight"]))
        weights = {name: w.contiguous(memory_format=denoiser.layout) for name, w in weights.items()}
        denoiser.unet.load_state_dict(weights, assign=True)
    except (KeyError, ValueError, RuntimeError, AttributeError) as error:
        raise UnrollkitError(f"{path} is damaged: {str(error)[:300]}") from None
    return denoiser


def load(path: str | os.PathLike[str]) -> Model:
    """Open the `model.safetensors` of a trial."""
    return Model(load_denoiser(Path(path)))
