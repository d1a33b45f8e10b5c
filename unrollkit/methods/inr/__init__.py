"""An implicit neural representation, fitted to the measurements of one scan."""

from __future__ import annotations

from typing import TYPE_CHECKING

from unrollkit.methods.base import Context, Method, Reconstruct
from unrollkit.settings.schema import Count, NonNegative, Positive, Section, Side

if TYPE_CHECKING:
    from unrollkit.settings.run import Settings


_FOR_RAYS = ("inr.levels", "inr.base_resolution", "inr.table_size", "inr.rays")


class InrOptions(Section):
    """The INR baseline"""

    steps: Count = 500
    """Steps of Adam."""
    lr: Positive = 4e-3
    """Its learning rate."""
    final_lr: NonNegative = 1e-3
    """Where the cosine decay of the rate ends."""
    hidden: Count = 32
    """Units in each of the two hidden layers."""
    features: Count = 4
    """Features per vertex."""
    resolution: Side = 48
    """The finest level of CT's hash grid, or the side of MRI's dense grid."""
    levels: Count = 3
    """Levels of CT's hash grid."""
    base_resolution: Side = 8
    """Its coarsest level."""
    table_size: Count = 2**19
    """Its entries per level."""
    rays: Count = 512
    """Rays per step, for CT."""


class Inr(Method):
    label, options = "INR", InrOptions
    takes_start = seeded = True

    def uses(self, settings: Settings, key: str) -> bool:
        idle = key in _FOR_RAYS and "rays" not in settings.modality_impl.offers
        return not idle and super().uses(settings, key)

    def dims(self, settings: Settings) -> int:
        return 3

    def build(self, settings: Settings, context: Context) -> Reconstruct:
        from unrollkit.methods.inr.fields import inr

        rays, options = "rays" in settings.modality_impl.offers, settings.options
        return lambda scan: [inr(scan.problem, options, settings.seed, rays, scan.progress)]


IMPL = Inr()
