"""A trained network with its settings, and the safetensors file that holds both."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from deepinv.physics import LinearPhysics
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from unrollkit.errors import UnrollkitError
from unrollkit.files import atomic_path, check_version
from unrollkit.models.denoiser import Denoiser
from unrollkit.models.networks.user import make_network
from unrollkit.models.problem import pose, volume_of
from unrollkit.operators.response import response_fingerprints
from unrollkit.settings.parts import built_in, modality_of
from unrollkit.settings.resolve import from_flat
from unrollkit.settings.shipped import FOR_MEASURED_SCANS, shipped_models

#: Version 1 lacks the settings that came later, `channels` and `operator`.
FORMAT_VERSION = 2


class Model:
    """A trained reconstruction network. Get one from `uk.load`, as in `uk.load("cbct")`."""

    def __init__(self, denoiser: Denoiser, stored: dict[str, Any], operator: str | None) -> None:
        self._denoiser, self._stored, self._operator = denoiser, stored, operator
        #: The last operator's fingerprint, with its norms and its H.
        self._known: tuple[Any, dict[Any, Any]] = (None, {})

    @property
    def settings(self) -> dict[str, object]:
        """The settings that it was trained with, by their dotted names."""
        return self._denoiser.settings.flat() | self._stored

    def reconstruct(
        self,
        y: Tensor,
        physics: LinearPhysics,
        progress: Callable[[int, int], None] | None = None,
    ) -> Tensor:
        """Reconstruct scans of any size. The operator's norm and H are kept for the next call.

        Args:
            y: measurements, as `physics.A` gives them: (B, 1, rows, views, cols) line integrals for
                CT, or (B, 2, coils, nx, ny, nz) k-space for MRI.
            physics: the operator that measured `y`, such as `scan.physics`.
            progress: called with the work done so far and the total.

        Returns:
            Volumes (B, C, z, y, x) in the data's units, on the device of `y`.

        Examples:
            ```python
            scan = uk.read_scan("scan.yaml")
            volume = uk.load("cbct").reconstruct(scan.y, scan.physics)
            ```
        """
        kinds, found = built_in("modalities"), modality_of(physics)
        denoiser, borrows = self._denoiser, kinds[found].borrows
        if borrows and borrows[0] == self._operator:
            denoiser, changes = copy.copy(denoiser), borrows[1] | {"modality": found}
            denoiser.settings = denoiser.settings.model_copy(update=changes)
        elif self._operator not in (None, found):
            raise UnrollkitError(
                f"This model was trained for {kinds[str(self._operator)].label}, and the scan is "
                f"from {kinds[found].label}. Use a model trained on that kind of scan."
            )
        with torch.no_grad():
            scans = (y if y.is_complex() else y.float()).split(1)
            volumes = [self._reconstruct(denoiser, scan, physics, progress) for scan in scans]
        return torch.cat(volumes) if len(volumes) > 1 else volumes[0]

    def _reconstruct(
        self, denoiser: Denoiser, y: Tensor, physics: LinearPhysics, progress: Any
    ) -> Tensor:
        settings = denoiser.to(y.device).settings
        physics, box = settings.modality_part.enclose(physics, y) or (physics, None)
        channels, shape = volume_of(physics, y)
        if channels != denoiser.channels:
            raise UnrollkitError(
                f"This model was trained for {denoiser.channels} channel(s), and the operator's "
                f"volumes have {channels}."
            )
        if modality_of(physics) == "custom":
            fingerprint = response_fingerprints(physics, (channels, *shape))[0]
        else:
            fingerprint = physics.fingerprint()
        key = fingerprint, y.device, getattr(physics, "backend", None)
        if key != self._known[0]:
            self._known = key, {}
        problem = pose(y, physics, settings, self._known[1])
        most = 2 if settings.inference.passes == 2 else 1
        *_, volume = settings.method_part.passes(denoiser, problem, most, progress)
        return box.crop(volume).contiguous() if box else volume


def save_denoiser(denoiser: Denoiser, path: Path, operator: str, passes: int) -> None:
    """`operator` is the modality of the operator that it was trained with."""
    settings = denoiser.settings.flat() | {"inference.passes": passes}
    # Paths of the training machine mean nothing where the model is used.
    settings |= {key: None for key in settings if key.split(".")[1:] in (["path"], ["weights"])}
    metadata = {
        "unrollkit_format_version": str(FORMAT_VERSION),
        "settings": json.dumps(settings),
        "channels": str(denoiser.channels),
        "operator": operator,
    }
    weights = {
        name: weight.cpu().clone(memory_format=torch.contiguous_format)
        for name, weight in denoiser.network.state_dict().items()
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(weights, metadata))


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    if not path.is_file():
        shipped = " and ".join(shipped_models())
        raise UnrollkitError(f"There is no model file {path}. The shipped models are {shipped}.")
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
    return metadata, weights


def load(path: str | os.PathLike[str], network: Callable[..., nn.Module] | None = None) -> Model:
    """Open a model. No code that the file names is run.

    Args:
        path: a trial's `model.safetensors`, or "cbct" or "mri" for the weights that come with
            unrollkit. A file of that name wins.
        network: for a model that was trained with `network.factory`, that function. It is called
            with the stored options.

    Examples:
        ```python
        model = uk.load("cbct")
        model = uk.load(run.model_path, network=make)
        ```
    """
    file = Path(path) if Path(path).is_file() else shipped_models().get(str(path), Path(path))
    metadata, weights = _read(file)
    try:
        stored = dict(json.loads(metadata["settings"]))
        stored |= {} if file == Path(path) else FOR_MEASURED_SCANS.get(str(path), {})
        factory = stored.get("network.factory")
        inert = stored | {"network.factory": None, "operator.factory": None}
        if stored.get("method", "unrolled") not in built_in("methods"):
            raise ValueError(f"its method is {stored['method']!r}")
        if factory:  # The built-in network's own settings must not stand in the way.
            inert["network.init"] = "deepinv"
        settings = from_flat(inert)
        channels = int(metadata.get("channels") or len(weights["m_tail.weight"]))
        if not factory:
            # On the meta device, settings that overstate the network allocate nothing.
            with torch.device("meta"):
                denoiser = Denoiser(settings, channels)
            layout: Any = denoiser.network.layout
            weights = {name: w.contiguous(memory_format=layout) for name, w in weights.items()}
            denoiser.network.load_state_dict(weights, assign=True)
    except (KeyError, ValueError, RuntimeError, AttributeError, TypeError) as error:
        raise UnrollkitError(f"{file} is damaged: {str(error)[:300]}") from None
    if factory and network is None:
        raise UnrollkitError(
            f"{file} was trained with the network {factory}, and loading runs no code that a file "
            "names. Pass the function: uk.load(path, network=make), or --network file.py:make."
        )
    if network is not None:
        if not factory:
            raise UnrollkitError(f"{file} holds the built-in network: leave `network` out.")
        named = settings.network.model_copy(update={"factory": factory})
        settings = settings.model_copy(update={"network": named})
        denoiser = Denoiser(settings, channels, make_network(factory, network, settings, channels))
        try:
            denoiser.network.load_state_dict(weights)
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:300]
            raise UnrollkitError(
                f"The weights of {factory} do not fit `network`: {cause}"
            ) from None
    # Version 1 does not say which operator a `custom` model was trained with.
    known = settings.modality if settings.modality != "custom" else None
    return Model(denoiser.eval(), stored, metadata.get("operator", known))
