"""Which cache entries a run needs, as jobs. Planning them needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Literal

from unrollkit.data.cache import Entry
from unrollkit.data.catalog import Catalog
from unrollkit.data.items import Item
from unrollkit.data.marks import SIDES
from unrollkit.operators.cone_beam.backends import resolve_backend
from unrollkit.settings.run import Settings

Product = Literal["scans", "start", "residual", "fit"]


@dataclass(frozen=True)
class ScanSpec:
    """One sampling of one volume on one device, and where each thing made from it is cached."""

    settings: Settings
    physics_fingerprint: str
    cache: Path
    item: Item
    label: str
    device: str
    #: The measured scan whose H this one takes, if their operators are close enough.
    leader: Item | None = None

    @property
    def backend(self) -> list[str]:
        """What sets this device's operator apart from the CPU's, for the cache's keys."""
        offers, backend = self.settings.modality_impl.offers, self.settings.operator.backend
        if "factory" in offers:  # A user's may be another operator there, as with ASTRA.
            return ["gpu"] * self.device.startswith("cuda")
        return ["astra"] * ("rays" in offers and resolve_backend(backend, self.device) == "astra")

    def entry(self, product: Product) -> Entry:
        settings, ramp = self.settings, str(self.settings.ramp)
        key = [self.item.key[1:], settings.modality, self.physics_fingerprint]
        key += [str(settings.cache_key("scans")), *self.backend]
        if product == "start":
            options = settings.cache_key("start")
            key += [self.label, str(settings.method_impl.start(settings)), str(options)]
            key += [ramp] if settings.modality_impl.always_weighted else []
        elif product == "residual":
            key += [self.label, ramp]
        elif product == "fit":
            key += [self.label, ramp, str(settings.cache_key("fit"))]
            key += [self.leader.content] if self.leader else []
        return Entry.named(self.cache, product, *key)


def scan_specs(
    settings: Settings, catalog: Catalog, cache: Path, side: str, device: str = "cpu"
) -> list[ScanSpec]:
    """Every sampling of every volume on one side of the split."""
    modality, first, found = settings.modality_impl, catalog.side("train")[0], []
    for item in catalog.side(side) + (catalog.generated if side == "train" else []):
        own = settings.replace(**item.changes) if item.changes else settings
        shares = item.measured and item is not first and "shared_fit" in modality.offers
        given, leader = (own, catalog.physics_fingerprint, cache, item), first if shares else None
        found += [ScanSpec(*given, label, device, leader) for label in modality.samplings(own)]
    return found


@dataclass(frozen=True)
class Job:
    spec: ScanSpec
    product: Product

    @cached_property
    def entry(self) -> Entry:
        return self.spec.entry(self.product)

    @property
    def key(self) -> str:
        return f"{self.product}/{self.entry.folder.name}"

    @property
    def done(self) -> bool:
        return self.entry.done


def preparation(
    settings: Settings,
    catalog: Catalog,
    cache: Path,
    device: str = "cpu",
    sides: Sequence[str] = SIDES,
) -> list[list[Job]]:
    """The jobs that a run needs, in stages. The jobs of one stage can run side by side."""
    method = settings.method_impl
    used = (side for side in sides if method.trains or side != "train")
    by_side = {side: scan_specs(settings, catalog, cache, side, device) for side in used}
    trained, every = by_side.get("train", []), list(chain(*by_side.values()))
    scans = list({r.item.content: Job(r, "scans") for r in every}.values())
    derived = [Job(r, "start") for r in every if method.start(settings)]
    derived += [Job(r, "residual") for r in trained if method.takes_data_steps]
    fits = [Job(r, "fit") for r in every if settings.approximates]
    return [stage for stage in (scans, derived, fits) if stage]
