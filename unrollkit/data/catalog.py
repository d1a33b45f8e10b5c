"""What a run's data consist of: the volumes, their split and their fingerprint. No torch here."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unrollkit.data import marks
from unrollkit.data.items import Item, find_items, generated_items, source_notes
from unrollkit.data.marks import Sides
from unrollkit.data.modalities import simulator
from unrollkit.data.scanner import describe_scanner, own_scanner, read_scanner
from unrollkit.data.split import Split, recall, remember, split_volumes
from unrollkit.errors import UnrollkitError
from unrollkit.files import digest
from unrollkit.operators.box import Shape
from unrollkit.settings.run import Settings
from unrollkit.settings.shipped import SHIPPED, shipped_path
from unrollkit.stored.splits import shuffled_split
from unrollkit.stored.trials import seen_by

if TYPE_CHECKING:
    from deepinv.physics import LinearPhysics

#: Part of every fingerprint. Raise it when the same input would be prepared into other numbers.
PREPARATION_VERSION = 1
_AS_RELEASED = (
    "It keeps the split and the masks of the release that began it, which knew no subjects, no "
    "train, val and test folders, and no 2D acquisitions. --rerun renews them."
)


@dataclass(frozen=True, eq=False)
class Catalog:
    items: dict[str, Item]
    split: Split
    notes: list[str]
    #: What the operator adds to the fingerprint: a user's scanner, or their operator's response.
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
        each = (dict.fromkeys(i.marks(self.patterns), s) for s in sides for i in self.side(s))
        return marks.joined(*each)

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
        old = replace(self.by_points(), split=split, generated=generated_items(settings, None))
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


def physics_fingerprint(settings: Settings, items: Sequence[Item]) -> str:
    """A digest of whatever decides the operator besides the settings and the data."""
    if "factory" in settings.modality_impl.offers:
        return simulator(settings.modality).fingerprint(settings, items)
    if not settings.data.geometry:
        return ""
    path = Path(settings.data.geometry)
    own_scanner(path, settings.data.shape, max(settings.data.views))  # It may have too few.
    whole = read_scanner(path)  # A scan description may take its geometry from other files.
    lengths = [round(n, 7) + 0.0 for n in (whole.voxel_size, *whole.vectors.ravel().tolist())]
    return digest([whole.detector_shape, lengths])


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
    items = find_items(settings, cache, physics, volumes)
    seen = _inherited(settings) if seen is None else seen
    found = Catalog(
        {item.name: item for item in items},
        split or {},
        source_notes(items),
        physics_fingerprint(settings, items),
        generated_items(settings, items[0].readout),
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
