"""A trained network with its settings, and the safetensors file that holds both."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from deepinv.physics import LinearPhysics
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from unrollkit.core.data_term import DataTerm
from unrollkit.core.iteration import Problems
from unrollkit.errors import UnrollkitError
from unrollkit.files import atomic_path, read_json
from unrollkit.operators.arrays import needs_gradient
from unrollkit.operators.box import Shape
from unrollkit.operators.contents import operator_key
from unrollkit.progress import Stages
from unrollkit.reconstruct.denoiser import Denoiser, all_networks, evaluating
from unrollkit.reconstruct.inference import guide_of, passes
from unrollkit.reconstruct.module import Unrolled
from unrollkit.reconstruct.partition import BoxPhysics
from unrollkit.reconstruct.problem import enclose, fitted, needs_noise, refitted, start_of, term_of
from unrollkit.reconstruct.starts import Start, pose
from unrollkit.settings.modalities import MODALITIES
from unrollkit.settings.parts import modality_of
from unrollkit.settings.resolve import of_model
from unrollkit.settings.run import Settings
from unrollkit.settings.shipped import shipped_models
from unrollkit.stored.models import OWN_MODEL, model_metadata, read_header
from unrollkit.stored.settings import completed


class Model:
    """A trained reconstruction network. Get one from `uk.load`, as in `uk.load("cbct")`."""

    def __init__(self, denoiser: Denoiser, stored: dict[str, Any], operator: str | None) -> None:
        self._denoiser, self._stored, self._operator = denoiser, stored, operator
        #: What it was trained and tuned on, which `uk.save` passes on.
        self._seen: dict[str, str] | None = None
        #: The last operator's fingerprint, with its norms and its H.
        self._known: tuple[Hashable, dict[Any, Any]] = (None, {})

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
        if not (settings.method_impl.takes_data_steps or settings.method_impl.staged):
            raise UnrollkitError(
                f"This model is no unrolled network: its method is {settings.method}."
            )
        return Trained(self).eval()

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
        if needs_gradient(y):
            raise UnrollkitError(
                "y requires a gradient, and reconstruct passes none on: give y.detach(), or call "
                "model.module."
            )
        volumes = []
        for scan in (y if y.is_complex() else y.float()).split(1):
            grown, box = (self._encloses(physics) and enclose(physics, scan)) or (physics, None)
            volume = self._estimate(scan, grown, {"Network": progress}.get)
            volumes.append(box.crop(volume).contiguous() if box else volume)
        return torch.cat(volumes) if len(volumes) > 1 else volumes[0]

    def _encloses(self, physics: LinearPhysics) -> Any:
        return self._settings_for(physics).modality == "cbct"

    def _settings_for(self, physics: LinearPhysics) -> Settings:
        kinds, found = MODALITIES, modality_of(physics)
        settings = self._denoiser.settings
        if (borrows := kinds[found].borrows) and borrows[0] == self._operator:
            return settings.model_copy(update=borrows[1] | {"modality": found})
        if self._operator not in (None, found):
            raise UnrollkitError(
                f"This model was trained for {kinds[str(self._operator)].label}, and the scan is "
                f"from {kinds[found].label}. Use a model trained on that kind of scan."
            )
        return settings

    def _term(self, plain: DataTerm) -> tuple[Settings, DataTerm]:
        """The settings and the data term for an operator. Its H is kept beside its norms."""
        settings = self._settings_for(plain.physics)
        if plain.channels != self._denoiser.channels:
            raise UnrollkitError(
                f"This model was trained for {self._denoiser.channels} channel(s), and the "
                f"operator's volumes have {plain.channels}."
            )
        kept: dict[Any, Any] = plain.norms
        key = "H", settings.ramp, settings.fit

        def fit(term: DataTerm) -> Any:
            return kept[key] if key in kept else kept.setdefault(key, fitted(settings, term))

        return settings, term_of(settings, plain, fit)

    def _plain(self, y: Tensor, physics: LinearPhysics) -> DataTerm:
        """The operator's term, with the norms of the last call if that had the same operator."""
        plain = DataTerm.of(physics, y)
        if (key := operator_key(physics, plain.shape, y)) != self._known[0]:
            self._known = key, {}
        return replace(plain, norms=self._known[1])

    @torch.no_grad()
    def _estimate(
        self,
        y: Tensor,
        physics: LinearPhysics,
        stages: Stages,
        tile: Shape | None = None,
    ) -> Tensor:
        """One scan's reconstruction."""
        settings, term = self._term(self._plain(y, physics))
        denoiser = self._denoiser.to(y.device).under(settings)
        problem = pose(term, y, start_of(settings), needs_noise(settings), stages("Start"))
        most = 2 if settings.inference.passes == 2 else 1
        with evaluating(denoiser):
            *_, volume = passes(denoiser, problem, most, stages("Network"), tile)
        del problem, _  # The refit needs the room of the start and of a first pass.
        return refitted(settings, term, y, volume, stages)


class Trained(Unrolled):
    """`Model.module`."""

    def __init__(self, model: Model) -> None:
        super().__init__(model._denoiser, model._denoiser.settings.unroll_depth)
        self._model = model

    def _networks(self) -> Sequence[Any]:
        networks = self.network.network
        return list(networks) if isinstance(networks, nn.ModuleList) else [networks]

    def _recipe(self, plain: DataTerm, part: BoxPhysics | None) -> tuple[DataTerm, Start, bool]:
        if part and (part._chosen or part._fitted):
            raise UnrollkitError(
                "A trained model has its own start and data step: leave `start` and `normal` out "
                "of uk.partition."
            )
        settings, term = self._model._term(plain)
        return term, start_of(settings), needs_noise(settings)

    def _unroll(self, start: Tensor, problems: Problems, around: Any = None) -> Tensor:
        own, noise = self._model._denoiser, [problem.noise for problem in problems]
        if own.settings.method_impl.staged:
            for stage, network in enumerate(self._networks()[: self.iterations]):
                items = zip(problems, start.split(1), strict=True)
                guides = torch.cat([guide_of(own.settings, *item) for item in items])
                prior = Denoiser(own.settings, own.channels, network).prior(own.flips(stage), noise)
                start = self._typed(prior)(torch.cat([start, guides], 1))
            return start
        denoiser = own.under(own.settings.model_copy(update={"unroll_depth": self.iterations}))
        prior = denoiser.prior(denoiser.flips(), noise)
        return denoiser.unroll(self._typed(prior), start, problems)


def save_denoiser(
    denoiser: Denoiser, path: Path, operator: str, passes: int | str, seen: dict[str, str] | None
) -> None:
    """`operator` is the modality of the operator that it was trained with."""
    settings = denoiser.settings.for_model() | {"inference.passes": passes}
    metadata = model_metadata(settings, denoiser.channels, operator, seen)
    write_weights(denoiser.network, path, metadata)


def write_weights(module: nn.Module, path: Path, metadata: dict[str, str]) -> None:
    weights = {
        name: weight.cpu().clone(memory_format=torch.contiguous_format)
        for name, weight in module.state_dict().items()
    }
    with atomic_path(path) as temporary:
        temporary.write_bytes(save(weights, metadata))


def _read(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    if not path.is_file():
        shipped = " and ".join(shipped_models())
        raise UnrollkitError(f"There is no model file {path}. The shipped models are {shipped}.")
    try:
        with safe_open(path, "pt") as file:
            weights = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            return file.metadata() or {}, weights
    except SafetensorError as error:
        raise UnrollkitError(
            f"{path} is not a whole safetensors file ({error}). Models are never unpickled: "
            "give the model.safetensors of a trial."
        ) from None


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
        path: a trial's `model.safetensors`, a file of `uk.save`, or "cbct" or "mri" for the
            weights that come with unrollkit. A file of that name wins.
        network: for a model that was trained with `network.factory`, that function. It is called
            with the stored options. For a saved `uk.Unrolled`, a function `make()` or
            `make(channels, dims)` that builds its network.
        start: for a model that was trained with a start of your own, that function.

    Examples:
        ```python
        model = uk.load("cbct")
        model = uk.load(run.model_path, network=make)
        ```
    """
    file = Path(path) if Path(path).is_file() else shipped_models().get(str(path), Path(path))
    metadata, weights = _read(file)
    if OWN_MODEL in metadata:
        from unrollkit.reconstruct.own import load_own  # It extends `Model`.

        return load_own(file, metadata[OWN_MODEL], weights, network, start)
    if (header := read_header(file)) is None:
        raise UnrollkitError(f"{file} holds weights, but is not a model saved by unrollkit.")
    settings = of_model(file, header.settings, network=network, start=start)
    channels = header.channels
    try:
        if network is None:
            # On the meta device, settings that overstate the network allocate nothing.
            with torch.device("meta"):
                denoiser = Denoiser(settings, channels, all_networks(settings, channels))
            layout = torch.channels_last if settings.dims == 2 else torch.channels_last_3d
            weights = {k: w.float().contiguous(memory_format=layout) for k, w in weights.items()}
            denoiser.network.load_state_dict(weights, assign=True)
    except (KeyError, ValueError, RuntimeError, AttributeError, TypeError) as error:
        raise UnrollkitError(f"{file} is damaged: {str(error)[:300]}") from None
    if network is not None:
        denoiser = Denoiser(settings, channels, all_networks(settings, channels))
        try:
            denoiser.network.load_state_dict(weights)
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:300]
            raise UnrollkitError(
                f"The weights of {settings.network.factory} do not fit `network`: {cause}"
            ) from None
    stored = {key: header.settings[key] for key in header.stated}
    model = Model(denoiser.eval(), _trained_with(file) | stored, header.operator)
    model._seen = header.seen
    return model
