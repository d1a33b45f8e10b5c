"""The volumes that a catalog lists: files, arrays, generated objects and phantoms."""

from __future__ import annotations

import contextlib
import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from unrollkit.data import marks
from unrollkit.data.marks import Sides
from unrollkit.data.scanner import most_views, read_scanner
from unrollkit.errors import UnrollkitError
from unrollkit.files import digest, file_digest, read_json, write_json
from unrollkit.io.discover import LATEST_REVISION, Source, discover, revision
from unrollkit.io.kspace.sampling import find_masks
from unrollkit.io.volumes import read_volume
from unrollkit.operators.box import Shape, as_shape
from unrollkit.settings.modalities import MODALITIES
from unrollkit.settings.run import Settings

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics

#: Seeds the objects of `data.generated`. Stored trials depend on it, so it must not change.
_OBJECTS_VERSION = 1


@dataclass(frozen=True, eq=False)
class Item:
    """One volume: a file's, an array in memory, a generated object, or else a phantom."""

    name: str
    #: A digest of all that its measurements are made from, besides the settings.
    content: str
    shape: Shape
    source: Source | None = None
    array: np.ndarray | None = None
    #: Calgary's mask files that fit it, by rate.
    masks: dict[float, Path] = field(default_factory=dict)
    channels: int = 1
    #: The operator of `uk.train(physics=...)`.
    physics: LinearPhysics | None = None
    #: A generated object's kind, and the settings that it is measured with in place of the run's.
    kind: str | None = None
    cropped: bool = False
    zoomed: bool = False
    changes: dict[str, Any] = field(default_factory=dict)
    #: What tells it in any container: `marks.values_mark`.
    values: str | None = None
    #: In Cartesian MRI, see `KSpaceFile.readout` and `KSpaceFile.shown`.
    readout: int | None = None
    shown: tuple[int, int] | None = None

    def marks(self, patterns: Iterable[str]) -> set[str]:
        """A pattern of `data.groups` may match its name with or without its folders."""
        folders, subjects = (self.source.folders, self.source.subjects) if self.source else ((), ())
        starts = ("-".join((*folders[:count], "")) for count in range(len(folders) + 1))
        groups = marks.group_marks([self.name.removeprefix(start) for start in starts], patterns)
        own = filter(None, (self.content[:16], self.values))
        return {*own, *map(marks.subject_mark, subjects), *groups}

    def is_among(self, seen: Sides) -> bool:
        return any(m in seen for m in (f"name:{self.name}", *self.marks(marks.patterns_in(seen))))

    @property
    def key(self) -> list[Any]:
        """What stands for it in a fingerprint."""
        acquired = [] if self.readout is None else [self.readout, self.shown]
        return [self.name, self.content, *acquired]

    @property
    def measured(self) -> bool:
        return self.source is not None and self.source.kind != "volume"

    @property
    def fair_views(self) -> float:
        """The most views that a CT scan may keep: a quarter of those that make its ground truth."""
        source = self.source
        return (source.views or 0) // 4 if source and source.kind == "cone_beam" else math.inf


def _stamp(files: Sequence[Path]) -> str:
    """Changes whenever a file does: unlike its modification time, ctime cannot be set back."""
    stats = [(str(file), file.stat()) for file in files]
    return digest([(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in stats])


@lru_cache(maxsize=4096)
def _content(source: Source, stamp: str, cache: Path | None) -> tuple[str, str]:
    """The digest of a source's bytes, and the mark of its values.

    Hashing Walnut-CBCT takes minutes, so `cache` keeps them.
    """
    memo = cache / "contents" / f"{stamp}-{LATEST_REVISION}-marked.json" if cache else None
    if memo and memo.is_file():
        return tuple(read_json(memo))
    if source.kind == "volume" and not np.ptp(read_volume(source.path)) > 0:
        raise UnrollkitError(f"{source.path} holds one value throughout: remove it from the data.")
    content = digest([file_digest(file) for file in source.files])
    # A reader's revision keeps apart what was cached from the same bytes with other numbers.
    if (changed := revision(source)) > 1:
        content = digest([content, changed])
    found = content, marks.values_mark(source)
    if memo:
        with contextlib.suppress(OSError):
            write_json(memo, found)
    return found


def _item(source: Source, settings: Settings, masks: dict[Any, Path], cache: Path | None) -> Item:
    takers = (name for name, part in MODALITIES.items() if source.kind in part.scan_kinds)
    if (modality := next(takers, settings.modality)) != settings.modality:
        raise UnrollkitError(
            f"{source.path} is a {modality} scan, and the preset is for {settings.modality}. "
            f"Valid choices of --preset: demo-{modality}, smoke-{modality}, paper-{modality}."
        )
    if not source.has_target:
        raise UnrollkitError(
            f"{source.path} has no ground truth to train or score on. {source.no_target_reason} "
            "Move it out of the data; `unrollkit reconstruct` takes such scans."
        )
    if source.views and source.views < max(settings.data.views):
        raise UnrollkitError(
            f"{source.path} has {source.views} views, fewer than "
            f"data.views={list(settings.data.views)} asks for."
        )
    shape = settings.data.shape if source.kind == "volume" else as_shape(source.shape, "A scan")
    own = {
        rate: masks[rate, *shape[1:]]
        for rate in settings.data.rates
        if source.kind == "kspace" and (rate, *shape[1:]) in masks
    }
    content, values = _content(source, _stamp(source.files), cache)
    if own:
        content = digest([content, {rate: file_digest(path) for rate, path in own.items()}])
    item = Item(source.name, content, shape, source=source, masks=own, values=values)
    return replace(item, readout=source.readout, shown=source.shown)


def generated_items(settings: Settings, readout: int | None) -> list[Item]:
    """Each has its own kind, sampling and noise, which follow from `data.seed`."""
    data, modality, items = settings.data, settings.modality_impl, []
    if data.generated and not modality.objects:
        raise UnrollkitError(
            f"There are no generated objects for {modality.label}: set data.generated=0."
        )
    for index in range(data.generated):
        rng = np.random.default_rng([data.seed, index, _OBJECTS_VERSION])
        level = min(4 * data.noise, max(data.noise, 0.1)) if index % 5 == 4 else data.noise
        noise = float(f"{level * math.exp(rng.uniform(-0.8, 0.8)):.3g}")
        kind = modality.objects[index % len(modality.objects)]
        # The simulated scanner draws each scan's noise itself.
        noise = data.noise if data.simulation == "scanner" else noise
        changes: dict[str, Any] = {"data.noise": noise} | modality.vary(data, rng)
        if data.geometry:
            changes["data.views"] = [min(*changes["data.views"], most_views(Path(data.geometry)))]
        cropped, zoomed = (rng.random(2) < (data.cropped, data.zoomed)).tolist()
        cuts = ["cropped"] * cropped + ["zoomed"] * zoomed
        content = digest(["object", _OBJECTS_VERSION, data.seed, index, kind, *cuts])
        shape = as_shape(changes.get("data.shape", data.shape), "data.shape")
        item = Item(f"{kind}{index:02}", content, shape, channels=modality.channels)
        item = replace(item, readout=0 if shape[0] == 1 else readout)
        items.append(replace(item, kind=kind, cropped=cropped, zoomed=zoomed, changes=changes))
    return items


def source_notes(items: list[Item]) -> list[str]:
    names: dict[str, list[str]] = {}
    for item in items:
        for note in item.source.notes if item.source else ():
            names.setdefault(note, []).append(item.name)
    return [f"{', '.join(some)}: {note}" for note, some in names.items()]


def _items(settings: Settings, cache: Path | None) -> list[Item]:
    data, kinds = settings.data, settings.modality_impl.objects
    if data.path is None and data.varied and kinds:
        return [
            Item(f"{kind}_{i:02}", digest(["varied", data.seed, i]), data.shape, kind=kind)
            for i, kind in zip(range(data.phantoms), cycle(kinds))
        ]
    if data.path is None:
        return [
            Item(f"phantom{i:02}", digest(["phantom", data.seed, i]), data.shape)
            for i in range(data.phantoms)
        ]
    sources = discover(Path(data.path))
    masks = find_masks(Path(data.path)) if sources[0].kind == "kspace" else {}
    return [_item(source, settings, masks, cache) for source in sources]


def find_items(
    settings: Settings,
    cache: Path | None = None,
    physics: LinearPhysics | None = None,
    volumes: Sequence[Any] | None = None,
) -> list[Item]:
    """All the volumes of the settings' data, checked."""
    data, modality = settings.data, settings.modality_impl
    read_scanner.cache_clear()  # The file of `data.geometry` may have been edited.
    items = _items(settings, cache) if volumes is None else _array_items(volumes)
    items = [
        replace(item, physics=physics, channels=max(item.channels, modality.channels))
        for item in items
    ]
    for index, item in enumerate(items):
        depths = item.shape[0], item.source and item.source.shape[0]
        if modality.slice_wise and not item.measured and 1 in depths:
            items[index] = replace(item, readout=0)  # A lone slice is a 2D scan.
        if settings.modality == "mri" and 1 in data.rates and (item.measured or not data.noise):
            raise UnrollkitError(
                f"A rate of 1 keeps all of {item.name}'s k-space. Its ground truth is made from "
                "that very k-space, so a method would be scored against itself. Raise data.rates."
            )
    return items


def check_fair_views(settings: Settings, items: Iterable[Item]) -> None:
    """Refuse to keep so many views of a dense scan that they share its ground truth's noise."""
    item = min(items, key=lambda item: item.fair_views)
    if max(settings.data.views) > item.fair_views:
        raise UnrollkitError(
            f"data.views={list(settings.data.views)} keeps over a quarter of the views that the "
            f"ground truth of {item.name} is made from, so a method would be scored against "
            f"itself in part. Give data.views={item.fair_views}, or fewer."
        )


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
        item = Item(f"volume{index:02}", content, array.shape[1:], array=array, channels=len(array))
        items.append(replace(item, values=f"values:{content[:16]}"))
    return items
