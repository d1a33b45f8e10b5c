"""Which cache entries a run needs, as jobs. Planning them needs no torch."""

import math
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal
from uuid import uuid4

from unrollkit.data.cache import Entry
from unrollkit.data.catalog import Catalog, Item
from unrollkit.files import code_version
from unrollkit.settings.run import Settings

Part = Literal["scans", "start", "residual", "fit"]
_SPLIT_KEYS = (
    "data.phantoms",
    "data.validation",
    "data.test",
    "data.groups",
    "data.generated",
    "data.cropped",
)


def ramp_key(ramp: float | None) -> bool | float:
    """A ramp as the cache names it."""
    return False if ramp is None else True if math.isinf(ramp) else ramp


@dataclass(frozen=True)
class Recipe:
    """One sampling of one volume on one device, and where each thing made from it is cached."""

    settings: Settings
    physics_fingerprint: str
    cache: Path
    item: Item
    label: str
    device: str
    #: The measured scan whose H this one takes, if their operators are close enough.
    leader: Item | None = None

    def options(self, group: str) -> dict[str, object]:
        used = self.settings.identity().items()
        return {k: v for k, v in used if k.startswith(f"{group}.") and k not in _SPLIT_KEYS}

    @property
    def fit_options(self) -> dict[str, object]:
        """Both forms use the same H."""
        return self.options("fit") | {"fit.form": None}

    @property
    def backend(self) -> list[str]:
        """What sets this device's operator apart from the CPU's, for the cache's keys."""
        return list(filter(None, [self.settings.modality_part.backend(self.settings, self.device)]))

    def entry(self, part: Part) -> Entry:
        settings, ramp = self.settings, str(ramp_key(self.settings.ramp))
        key = [self.item.content, settings.modality, self.physics_fingerprint]
        key += [str(self.options("data")), *self.backend]
        if part == "start":
            options = self.options("least_squares") | self.options("tv_start")
            key += [self.label, str(settings.method_part.start(settings)), str(options)]
            key += [ramp] if settings.modality_part.always_weighted else []
        elif part == "residual":
            key += [self.label, ramp]
        elif part == "fit":
            key += [self.label, ramp, str(self.fit_options)]
            key += [self.leader.content] if self.leader else []
        return Entry.named(self.cache, part, *key)

    def of_leader(self) -> "Recipe":
        return replace(self, item=self.leader or self.item, leader=None)


def recipes(
    settings: Settings, catalog: Catalog, cache: Path, side: str, device: str = "cpu"
) -> list[Recipe]:
    """Every sampling of every volume on one side of the split."""
    modality, first, found = settings.modality_part, catalog.side("train")[0], []
    for item in catalog.side(side) + (catalog.generated if side == "train" else []):
        own = settings.replace(**item.changes) if item.changes else settings
        shares = item.measured and item is not first and "shared_fit" in modality.offers
        found += [
            Recipe(
                own,
                catalog.physics_fingerprint,
                cache,
                item,
                label,
                device,
                first if shares else None,
            )
            for label in modality.samplings(own)
        ]
    return found


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    part: Part

    @property
    def key(self) -> str:
        return f"{self.part}/{self.recipe.entry(self.part).folder.name}"

    @property
    def label(self) -> str:
        return f"{self.part} of {self.recipe.item.name}"

    @property
    def done(self) -> bool:
        return self.recipe.entry(self.part).done


def stamp() -> dict[str, str]:
    """The fact that says which version of unrollkit's code filled an entry."""
    return {"by code": code_version()}


def forget_older(jobs: Iterable[Job]) -> None:
    """Remove what other versions of unrollkit cached for these jobs, and all their norms."""
    entries = {job.recipe.entry(job.part): job.recipe.cache for job in jobs}
    shared = [
        Entry(cache / entry.facts["folder"])
        for entry, cache in entries.items()
        if entry.done and "folder" in entry.facts
    ]
    shared += [Entry(path) for cache in set(entries.values()) for path in cache.glob("norm/*")]
    for entry in (*entries, *shared):
        if entry.done and not stamp().items() <= entry.facts.items():
            # Renamed first, so that no half-removed entry passes for a whole one.
            shutil.rmtree(entry.folder.rename(entry.folder.with_suffix(f".old-{uuid4().hex}")))


def preparation(
    settings: Settings, catalog: Catalog, cache: Path, device: str = "cpu"
) -> list[list[Job]]:
    """The jobs that a run needs, in stages. The jobs of one stage can run side by side."""
    method = settings.method_part
    trained = recipes(settings, catalog, cache, "train", device) if method.trains else []
    every = trained + [
        recipe
        for side in ("validation", "test")
        for recipe in recipes(settings, catalog, cache, side, device)
    ]
    scans = list({r.item.content: Job(r, "scans") for r in every}.values())
    derived = [Job(r, "start") for r in every if method.start(settings)]
    derived += [Job(r, "residual") for r in trained if method.takes_data_steps]
    fits = [Job(r, "fit") for r in every if settings.approximates]
    return [stage for stage in (scans, derived, fits) if stage]
