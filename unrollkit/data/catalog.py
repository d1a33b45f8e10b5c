"""What a run's data consist of: the volumes, their split and their fingerprint. No torch here."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unrollkit.data.formats.discover import Source, discover, find_masks
from unrollkit.data.formats.volumes import read_volume
from unrollkit.data.split import Split, split_volumes
from unrollkit.errors import UnrollkitError
from unrollkit.files import digest, file_digest, read_json, write_json
from unrollkit.operators.box import Shape, as_shape
from unrollkit.settings.run import Settings

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics

#: Part of every fingerprint. Raise it when the same input would be prepared into other numbers.
PREPARATION_VERSION = 1
_MODALITY = {"walnut": "cbct", "cone_beam": "cbct", "kspace": "mri"}


@dataclass(frozen=True, eq=False)
class Item:
    """One volume: a file's, an array in memory, or a phantom if it has neither."""

    name: str
    #: A digest of all that its measurements are made from, besides the settings.
    content: str
    shape: Shape
    source: Source | None = None
    array: np.ndarray | None = None
    #: Calgary's mask files that fit it, by rate.
    masks: dict[float, Path] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Catalog:
    items: dict[str, Item]
    split: Split
    notes: list[str]
    #: The user's own operator, and a digest of its response.
    physics: LinearPhysics | None = None
    physics_fingerprint: str = ""

    @property
    def fingerprint(self) -> str:
        sides = {
            side: [[name, self.items[name].content] for name in names]
            for side, names in self.split.items()
        }
        return digest([PREPARATION_VERSION, sides, self.physics_fingerprint])

    def side(self, name: str) -> list[Item]:
        return [self.items[volume] for volume in self.split[name]]

    def check(self, settings: Settings) -> None:
        """Refuse settings that these data cannot serve."""
        settings.identity()  # Names a missing file of weights.
        for item in self.side("train") if settings.uses("patch") else []:
            check_patch(settings, item.shape, item.name)


def check_patch(settings: Settings, shape: Shape, name: str) -> None:
    if any(p > n for p, n in zip(settings.box_shape(shape), shape, strict=True)):
        nz, ny, nx = shape
        raise UnrollkitError(
            f"patch {settings.patch} is larger than {name}, which has {nz}x{ny}x{nx} voxels. "
            f"Valid choices: up to {nz}x{ny}x{nx} in 3D, up to {ny}x{nx} in 2D, or full."
        )


def samplings(settings: Settings) -> dict[str, float]:
    """The view counts or acceleration rates by their labels, the sparsest first."""
    if settings.modality == "cbct":
        return {f"{views}_views": views for views in sorted(settings.data.views)}
    if settings.modality == "mri":
        return {f"R{rate:g}": rate for rate in sorted(settings.data.rates, reverse=True)}
    return {"measured": 1}


def _stamp(files: Sequence[Path]) -> str:
    """Changes whenever a file does: unlike its modification time, ctime cannot be set back."""
    stats = [(str(file), file.stat()) for file in files]
    return digest([(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats])


@lru_cache(maxsize=4096)
def _content(source: Source, stamp: str, cache: Path | None) -> str:
    """The digest of a source's bytes. Hashing Walnut-CBCT takes minutes, so `cache` keeps it."""
    memo = cache / "digests" / f"{stamp}.json" if cache else None
    if memo and memo.is_file():
        return read_json(memo)
    if source.kind == "volume" and not np.ptp(read_volume(source.path)) > 0:
        raise UnrollkitError(f"{source.path} holds one value throughout: remove it from the data.")
    content = digest([file_digest(file) for file in source.files])
    if memo:
        with contextlib.suppress(OSError):
            write_json(memo, content)
    return content


def _item(source: Source, settings: Settings, masks: dict[Any, Path], cache: Path | None) -> Item:
    modality = _MODALITY.get(source.kind, settings.modality)
    if modality != settings.modality:
        raise UnrollkitError(
            f"{source.path} is a {modality} scan, and the preset is for {settings.modality}. "
            f"Valid choices of --preset: demo-{modality}, smoke-{modality}, paper-{modality}."
        )
    if not source.has_target:
        raise UnrollkitError(
            f"{source.path} is not fully sampled, so it has no ground truth to train or score "
            "on. Move it out of the data; `unrollkit reconstruct` takes such scans."
        )
    if source.views is not None and source.views < max(settings.data.views):
        raise UnrollkitError(
            f"{source.path} has {source.views} views, fewer than data.views="
            f"{list(settings.data.views)} asks for."
        )
    shape = settings.data.shape if source.kind == "volume" else as_shape(source.shape, "A scan")
    own = {
        rate: masks[rate, *shape[1:]]
        for rate in settings.data.rates
        if source.kind == "kspace" and (rate, *shape[1:]) in masks
    }
    content = _content(source, _stamp(source.files), cache)
    if own:
        content = digest([content, {rate: file_digest(path) for rate, path in own.items()}])
    return Item(source.name, content, shape, source=source, masks=own)


def _assemble(items: list[Item], settings: Settings, **operator: Any) -> Catalog:
    split, notes = split_volumes({item.name: item.content for item in items}, settings.data)
    return Catalog({item.name: item for item in items}, split, notes, **operator)


def _items(settings: Settings, cache: Path | None) -> list[Item]:
    data = settings.data
    if data.path is None:
        return [
            Item(f"phantom{i:02}", digest(["phantom", data.seed, i]), data.shape)
            for i in range(data.phantoms)
        ]
    sources = discover(Path(data.path))
    masks = find_masks(Path(data.path)) if settings.modality == "mri" else {}
    return [_item(source, settings, masks, cache) for source in sources]


def catalog(settings: Settings, cache: Path | None = None) -> Catalog:
    """Find, check and split the data. `cache` is where digests of unchanged files are kept."""
    if settings.modality == "custom":
        raise UnrollkitError("modality=custom needs an operator: call uk.train(physics=...).")
    return _assemble(_items(settings, cache), settings)


def custom_catalog(
    settings: Settings, physics: LinearPhysics, volumes: Sequence[Any] | None
) -> Catalog:
    """The data for a user's own operator: `volumes` as they are, or else those of the settings."""
    from unrollkit.operators.response import response_fingerprint  # Imports torch.

    items = _items(settings, None) if volumes is None else _array_items(volumes)
    shapes = {(1, *item.shape) if item.array is None else item.array.shape for item in items}
    if len(shapes) != 1:
        raise UnrollkitError(f"One operator needs volumes of one shape, got {sorted(shapes)}.")
    fingerprint = response_fingerprint(physics, shapes.pop())
    return _assemble(items, settings, physics=physics, physics_fingerprint=fingerprint)


def _array_items(volumes: Sequence[Any]) -> list[Item]:
    items = []
    for index, volume in enumerate(volumes):
        array = np.asarray(volume.detach().cpu() if hasattr(volume, "detach") else volume)
        if array.ndim not in (3, 4) or np.iscomplexobj(array) or not np.isfinite(array).all():
            raise UnrollkitError(
                f"volumes[{index}] must be real, finite and of shape (z, y, x) or "
                f"(channels, z, y, x), got {array.dtype} of shape {array.shape}."
            )
        array = np.ascontiguousarray(array.reshape(-1, *array.shape[-3:]), np.float32)
        content = digest([array.shape, hashlib.sha256(array.data).hexdigest()])
        items.append(Item(f"volume{index:02}", content, array.shape[1:], array=array))
    return items
