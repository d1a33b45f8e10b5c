"""A trained network with its settings, and the safetensors file that holds both."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from deepinv.physics import LinearPhysics
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from unrollkit.core.denoiser import Denoiser
from unrollkit.core.module import Unrolled
from unrollkit.errors import UnrollkitError
from unrollkit.files import atomic_path, read_json
from unrollkit.operators.response import response_fingerprints
from unrollkit.reconstruct.problem import Stages, pose, volume_of
from unrollkit.settings.parts import built_in, modality_of
from unrollkit.settings.resolve import of_model
from unrollkit.settings.run import Settings
from unrollkit.settings.shipped import shipped_models
from unrollkit.stored.models import Header, model_metadata, read_header
from unrollkit.stored.settings import completed


class Model:
    """A trained reconstruction network. Get one from `uk.load`, as in `uk.load("cbct")`."""

    def __init__(self, denoiser: Denoiser, stored: dict[str, Any], operator: str | None) -> None:
        self._denoiser, self._stored, self._operator = denoiser, stored, operator
        #: The last operator's fingerprint, with its norms and its H.
        self._known: tuple[Any, dict[Any, Any]] = (None, {})

    @property
    def settings(self) -> dict[str, object]:
        """Its settings by their dotted names: those that decide its result, which its file holds,
        and, for a file in its trial's folder, those that it was trained with."""
        return dict(self._stored)

    @cached_property
    def module(self) -> Unrolled:
        """The trained `uk.Unrolled`, with the model's own start and data step and its very weights.

        Unlike `reconstruct`, it takes the volume or box at once, and ends without a refit.
        """
        settings = self._denoiser.settings
        if not settings.method_impl.takes_data_steps:
            raise UnrollkitError(
                f"This model is no unrolled network: its method is {settings.method}."
            )
        module = Unrolled(self._denoiser, settings.unroll_depth)
        module._settings_for = self._settings_for
        return module.eval()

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
        volumes = []
        for scan in (y if y.is_complex() else y.float()).split(1):
            modality = self._settings_for(physics).modality_impl
            grown, box = modality.enclose(physics, scan) or (physics, None)
            volume = self._estimate(scan, grown, {"Network": progress}.get)
            volumes.append(box.crop(volume).contiguous() if box else volume)
        return torch.cat(volumes) if len(volumes) > 1 else volumes[0]

    def _settings_for(self, physics: LinearPhysics) -> Settings:
        kinds, found = built_in("modalities"), modality_of(physics)
        settings = self._denoiser.settings
        if (borrows := kinds[found].borrows) and borrows[0] == self._operator:
            return settings.model_copy(update=borrows[1] | {"modality": found})
        if self._operator not in (None, found):
            raise UnrollkitError(
                f"This model was trained for {kinds[str(self._operator)].label}, and the scan is "
                f"from {kinds[found].label}. Use a model trained on that kind of scan."
            )
        return settings

    @torch.no_grad()
    def _estimate(
        self,
        y: Tensor,
        physics: LinearPhysics,
        stages: Stages,
        on_start: Callable[[Tensor], None] = lambda start: None,
    ) -> Tensor:
        """One scan's reconstruction."""
        denoiser = copy.copy(self._denoiser.to(y.device))
        denoiser.settings = settings = self._settings_for(physics)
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
        problem = pose(y, physics, settings, self._known[1], stages)
        on_start(problem.start)
        refit, problem = problem.refit, replace(problem, refit=lambda x: x)
        most = 2 if settings.inference.passes == 2 else 1
        *_, volume = settings.method_impl.passes(denoiser, problem, most, stages("Network"))
        del problem, _  # The refit needs the room of the start and of a first pass.
        return refit(volume)


def save_denoiser(
    denoiser: Denoiser, path: Path, operator: str, passes: int, seen: dict[str, str]
) -> None:
    """`operator` is the modality of the operator that it was trained with."""
    settings = denoiser.settings.for_model() | {"inference.passes": passes}
    metadata = model_metadata(settings, denoiser.channels, operator, seen)
    weights = {
        name: weight.cpu().clone(memory_format=torch.contiguous_format)
        for name, weight in denoiser.network.state_dict().items()
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(weights, metadata))


def _read(path: Path) -> tuple[Header, dict[str, Tensor]]:
    if not path.is_file():
        shipped = " and ".join(shipped_models())
        raise UnrollkitError(f"There is no model file {path}. The shipped models are {shipped}.")
    try:
        with safe_open(path, "pt") as file:
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise UnrollkitError(
            f"{path} is not a whole safetensors file ({error}). Models are never unpickled: "
            "give the model.safetensors of a trial."
        ) from None
    if (header := read_header(path)) is None:
        raise UnrollkitError(f"{path} holds weights, but is not a model saved by unrollkit.")
    return header, weights


def _trained_with(file: Path) -> dict[str, Any]:
    """The settings in the result beside a trial's model."""
    try:
        result = read_json(file.with_name("result.json"))
        return completed(result["settings"]) if file.name == "model.safetensors" else {}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def load(
    path: str | os.PathLike[str],
    network: Callable[..., nn.Module] | None = None,
    start: Callable[..., Tensor] | None = None,
) -> Model:
    """Open a model. No code that the file names is run.

    Args:
        path: a trial's `model.safetensors`, or "cbct" or "mri" for the weights that come with
            unrollkit. A file of that name wins.
        network: for a model that was trained with `network.factory`, that function. It is called
            with the stored options.
        start: for a model that was trained with a start of your own, that function.

    Examples:
        ```python
        model = uk.load("cbct")
        model = uk.load(run.model_path, network=make)
        ```
    """
    file = Path(path) if Path(path).is_file() else shipped_models().get(str(path), Path(path))
    header, weights = _read(file)
    settings = of_model(file, header.settings, network=network, start=start)
    channels = header.channels
    try:
        if network is None:
            # On the meta device, settings that overstate the network allocate nothing.
            with torch.device("meta"):
                denoiser = Denoiser(settings, channels)
            layout: Any = denoiser.network.layout
            weights = {name: w.contiguous(memory_format=layout) for name, w in weights.items()}
            denoiser.network.load_state_dict(weights, assign=True)
    except (KeyError, ValueError, RuntimeError, AttributeError, TypeError) as error:
        raise UnrollkitError(f"{file} is damaged: {str(error)[:300]}") from None
    if network is not None:
        denoiser = Denoiser(settings, channels)
        try:
            denoiser.network.load_state_dict(weights)
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:300]
            raise UnrollkitError(
                f"The weights of {settings.network.factory} do not fit `network`: {cause}"
            ) from None
    stored = {key: header.settings[key] for key in header.stated}
    return Model(denoiser.eval(), _trained_with(file) | stored, header.operator)
