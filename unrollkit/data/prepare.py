"""Which cache entries a run needs, as jobs. Planning them needs no torch."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from unrollkit.data.cache import Entry
from unrollkit.data.catalog import Catalog, Item, samplings
from unrollkit.settings.run import Settings

Part = Literal["scans", "start", "residual", "fit"]
_SPLIT_KEYS = ("data.phantoms", "data.validation", "data.test", "data.groups")


@dataclass(frozen=True)
class Recipe:
    """One sampling of one volume, and where each thing made from it is cached."""

    settings: Settings
    catalog: Catalog
    cache: Path
    item: Item
    label: str

    def options(self, group: str) -> dict[str, object]:
        used = self.settings.identity().items()
        return {k: v for k, v in used if k.startswith(f"{group}.") and k not in _SPLIT_KEYS}

    @property
    def fit_options(self) -> dict[str, object]:
        """Both forms use the same H."""
        return self.options("fit") | {"fit.form": None}

    @property
    def start(self) -> str:
        return "least_squares" if self.settings.method == "least_squares" else self.settings.start

    def entry(self, part: Part) -> Entry:
        settings = self.settings
        key = [self.item.content, settings.modality, self.catalog.physics_fingerprint]
        key += [str(self.options("data"))]
        if part == "start":
            key += [self.label, self.start, str(self.options("least_squares"))]
        elif part == "residual":
            key += [self.label, str(settings.filters)]
        elif part == "fit":
            key += [self.label, str(settings.filters), str(self.fit_options)]
        return Entry.named(self.cache, part, *key)


def recipes(settings: Settings, catalog: Catalog, cache: Path, side: str) -> list[Recipe]:
    """Every sampling of every volume on one side of the split."""
    return [
        Recipe(settings, catalog, cache, item, label)
        for item in catalog.side(side)
        for label in samplings(settings)
    ]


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

    def run(self, device: str) -> None:
        from unrollkit.data.sample import Sample  # Imports torch.

        Sample(self.recipe, device).ensure(self.part)


def preparation(settings: Settings, catalog: Catalog, cache: Path) -> list[list[Job]]:
    """The jobs that a run needs, in stages. The jobs of one stage can run side by side."""
    scored = [r for side in ("validation", "test") for r in recipes(settings, catalog, cache, side)]
    trained = recipes(settings, catalog, cache, "train") if settings.trains else []
    every = trained + scored
    scans = list({r.item.name: Job(r, "scans") for r in every}.values())
    derived = [Job(r, "start") for r in every if settings.method not in ("fdk", "rss")]
    derived += [Job(r, "residual") for r in trained if settings.method == "unrolled"]
    fits = [Job(r, "fit") for r in every if settings.approximates]
    return [stage for stage in (scans, derived, fits) if stage]
