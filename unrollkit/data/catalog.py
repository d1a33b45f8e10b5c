"""What a run's data consist of: the volumes, their split and their fingerprint. No torch here."""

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
from unrollkit.data.modalities import simulator
from unrollkit.data.scanner import describe_scanner, read_scanner
from unrollkit.data.split import Split, recall, remember, split_volumes
from unrollkit.errors import UnrollkitError
from unrollkit.files import digest, file_digest, read_json, write_json
from unrollkit.io.discover import LATEST_REVISION, Source, discover, find_masks, revision
from unrollkit.io.volumes import read_volume
from unrollkit.operators.box import Shape, as_shape
from unrollkit.settings.modalities import MODALITIES
from unrollkit.settings.run import Settings
from unrollkit.settings.shipped import SHIPPED, shipped_path
from unrollkit.stored.splits import shuffled_split
from unrollkit.stored.trials import seen_by

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics

#: Part of every fingerprint. Raise it when the same input would be prepared into other numbers.
PREPARATION_VERSION = 1
#: Seeds the objects of `data.generated`. Stored trials depend on it, so it must not change.
_OBJECTS_VERSION = 1
_AS_RELEASED = (
    "It keeps the split and the masks of the release that began it, which knew no subjects, no "
    "train, val and test folders, and no 2D acquisitions. --rerun renews them."
)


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
        return {self.content[:16], *filter(None, [self.values]), *groups} | set(
            map(marks.subject_mark, subjects)
        )

    def is_among(self, seen: Sides) -> bool:
        return bool(
            marks.side_of([f"name:{self.name}", *self.marks(marks.patterns_in(seen))], seen)
        )

    @property
    def key(self) -> list[Any]:
        """What stands for it in a fingerprint."""
        acquired = [] if self.readout is None else [self.readout, self.shown]
        return [self.name, self.content, *acquired]

    @property
    def measured(self) -> bool:
        return self.source is not None and self.source.kind != "volume"


@dataclass(frozen=True, eq=False)
class Catalog:
    items: dict[str, Item]
    split: Split
    notes: list[str]
    #: What the modality adds to the fingerprint: a user's scanner, or their operator's response.
    physics_fingerprint: str = ""
    #: Objects that join the training set. `data.generated` stands for them in a trial's identity.
    generated: list[Item] = field(default_factory=list)
    #: Further test volumes, and their folder's name. They are no part of the fingerprint.
    external: list[Item] = field(default_factory=list)
    external_name: str = ""
    #: What `network.weights` has seen, and its patterns of `data.groups` with the run's own.
    inherited: Sides = field(default_factory=dict)
    patterns: tuple[str, ...] = ()

    @property
    def fingerprint(self) -> str:
        sides = {side: [item.key for item in self.side(side)] for side in self.split}
        return digest([PREPARATION_VERSION, sides, self.physics_fingerprint])

    def side(self, name: str) -> list[Item]:
        """The volumes of `train`, `validation`, `test` or `external`."""
        if name == "external":
            return self.external
        return [self.items[volume] for volume in self.split[name]]

    @property
    def measured(self) -> bool:
        return all(item.measured for item in self.items.values())

    def _sides(self, sides: Iterable[str]) -> dict[str, str]:
        pairs = ((item, side) for side in sides for item in self.side(side))
        return marks.joined(
            *(dict.fromkeys(item.marks(self.patterns), side) for item, side in pairs)
        )

    @property
    def seen(self) -> dict[str, str]:
        """The marks of all that a method, or the weights that it inherits, trains or tunes on."""
        return marks.joined(self.inherited, self._sides(("train", "validation")))

    @property
    def external_key(self) -> str | None:
        volumes = [item.key for item in self.external]
        return digest([PREPARATION_VERSION, volumes])[:16] if volumes else None

    def with_external(self, settings: Settings, folder: Path | str, cache: Path | None) -> Catalog:
        """The same data, with the volumes or scans in `folder` as the external test set."""
        path = Path(folder).expanduser().resolve()
        items = find_items(settings.replace(**{"data.path": path}), cache)
        seen = self.seen
        if copies := [item.name for item in items if item.is_among(seen)]:
            raise UnrollkitError(
                f"{path} is no external test set: training, validation or network.weights has "
                f"seen {', '.join(copies)}, or the same subject or group. Take those out of it."
            )
        return replace(self, external=items, external_name=path.name)

    def by_points(self) -> Catalog:
        """With every MRI scan taken for a 3D one, as in 0.3 and earlier."""
        items = {name: replace(item, readout=None, shown=None) for name, item in self.items.items()}
        return replace(self, items=items)

    def as_released(self, settings: Settings) -> Catalog:
        """As 0.3 and earlier split and sampled these data, for the trials that they began."""
        split = _shuffled(self.items.values(), settings)
        old = replace(self.by_points(), split=split, generated=_generated(settings, None))
        if not all(split.values()) or old.fingerprint == self.fingerprint:
            return self
        return replace(old, notes=[*self.notes, _AS_RELEASED])

    def remember(self, settings: Settings, out: Path) -> None:
        """Keep the split in `out`, so that it stands when volumes are added."""
        if any(item.values for item in self.items.values()):
            remember(out, _split_key(settings), self._sides(self.split))

    def inverse_crime(self, settings: Settings, side: str = "test") -> bool:
        """Whether the operator that reconstructs the test scans also simulates them."""
        offers = settings.modality_impl.offers
        same = "factory" in offers or ("rays" in offers and settings.data.oversampling == 1)
        return same and not all(item.measured for item in self.side(side))

    def fitted(self, settings: Settings) -> Settings:
        """The settings with `voxels` turned into steps, if these data can serve them."""
        settings.identity()  # Names a missing file of weights.
        if not settings.uses("patch"):
            return settings
        for item in self.side("train"):
            check_patch(settings, item.shape, item.name)
        if settings.voxels is None:
            return settings
        return settings.replace(steps=max(1, round(settings.voxels / self.step_voxels(settings))))

    def step_voxels(self, settings: Settings) -> float:
        """The voxels that one training step sees, on average."""
        boxes = [
            math.prod(map(min, settings.box_shape(item.shape), item.shape))
            for item in self.side("train") * len(settings.modality_impl.samplings(settings))
            + self.generated
        ]
        return settings.batch_size * settings.accumulation * sum(boxes) / len(boxes)


def check_patch(settings: Settings, shape: Shape, name: str) -> None:
    if any(p > n for p, n in zip(settings.box_shape(shape), shape, strict=True)):
        nz, ny, nx = shape
        raise UnrollkitError(
            f"patch {settings.patch} is larger than {name}, which has {nz}x{ny}x{nx} voxels. "
            f"Valid choices: up to {nz}x{ny}x{nx} in 3D, up to {ny}x{nx} in 2D, or full."
        )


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
    takers = (name for name in MODALITIES if source.kind in simulator(name).scan_kinds)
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


def _generated(settings: Settings, readout: int | None) -> list[Item]:
    """Each has its own kind, sampling and noise, which follow from `data.seed`."""
    data, modality, items = settings.data, simulator(settings.modality), []
    if data.generated and not modality.objects:
        raise UnrollkitError(
            f"There are no generated objects for {modality.label}: set data.generated=0."
        )
    for index in range(data.generated):
        rng = np.random.default_rng([data.seed, index, _OBJECTS_VERSION])
        level = min(4 * data.noise, max(data.noise, 0.1)) if index % 5 == 4 else data.noise
        noise = float(f"{level * math.exp(rng.uniform(-0.8, 0.8)):.3g}")
        kind = modality.objects[index % len(modality.objects)]
        changes = {"data.noise": noise} | modality.vary(settings, rng)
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
    data, kinds = settings.data, simulator(settings.modality).objects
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
    modality = simulator(settings.modality)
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
        modality.check(settings, item)
    return items


def _shares(settings: Settings) -> dict[str, Any]:
    return {"test": settings.data.test, "validation": settings.data.validation}


def _split_key(settings: Settings) -> str:
    return digest([_shares(settings), settings.data.seed])[:8]


def _shuffled(items: Iterable[Item], settings: Settings) -> Split:
    contents = {item.name: item.content for item in items}
    return shuffled_split(contents, settings.data.groups, _shares(settings), settings.data.seed)


def _inherited(settings: Settings) -> Sides:
    """A baseline has no use for the weights, but must be scored on the same volumes."""
    weights = settings.network.weights
    return seen_by(shipped_path(settings.modality) if weights == SHIPPED else Path(weights or ""))


def _split(found: Catalog, settings: Settings, out: Path | None) -> tuple[Split, list[str]]:
    items, seen = found.items, found.inherited
    own = {name: {f"name:{name}", *item.marks(found.patterns)} for name, item in items.items()}
    every = {mark for some in own.values() for mark in some}
    for pattern in settings.data.groups:
        if f"group:{pattern}" not in every | seen.keys():
            raise UnrollkitError(f"data.groups: {pattern!r} matches no volume of {', '.join(own)}.")
    if any(item.values for item in items.values()):
        earlier = recall(out, _split_key(settings), every) if out else {}
    else:
        shuffled = _shuffled(items.values(), settings)
        earlier = {f"name:{name}": side for side in shuffled for name in shuffled[side]}
    sides = {name: item.source and item.source.side for name, item in items.items()}
    folders = {name: side for name, side in sides.items() if side and len({*sides.values()}) > 1}
    return split_volumes(own, _shares(settings), settings.data.seed, folders, seen, earlier)


def catalog(
    settings: Settings,
    cache: Path | None = None,
    physics: LinearPhysics | None = None,
    volumes: Sequence[Any] | None = None,
    *,
    out: Path | None = None,
    split: Split | None = None,
    seen: Sides | None = None,
) -> Catalog:
    """Find, check and split the data. `cache` is where digests of unchanged files are kept.

    `physics` and `volumes` are those of `uk.train`, and `out` has the earlier splits. `split` is a
    finished run's, and `seen` takes the place of what `network.weights` has seen.
    """
    modality, items = simulator(settings.modality), find_items(settings, cache, physics, volumes)
    seen = _inherited(settings) if seen is None else seen
    found = Catalog(
        {item.name: item for item in items},
        split or {},
        source_notes(items),
        modality.fingerprint(settings, items),
        _generated(settings, items[0].readout),
        inherited=seen,
        patterns=(*settings.data.groups, *marks.patterns_in(seen)),
    )
    if missing := {name for side in found.split.values() for name in side} - found.items.keys():
        raise UnrollkitError(f"{settings.data.path} no longer holds {', '.join(sorted(missing))}.")
    split, notes = (split, []) if split else _split(found, settings, out)
    notes += found.notes
    if settings.data.geometry:
        if all(item.measured for item in items):
            raise UnrollkitError(
                f"data.geometry shapes simulated scans, and {settings.data.path} holds measured "
                "ones, which have their own. Leave it out."
            )
        notes.append(describe_scanner(Path(settings.data.geometry), settings.data.shape))
    return replace(found, split=split, notes=notes)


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
        items.append(replace(item, values=marks.volume_mark(array)))
    return items
