"""Feldkamp, Davis and Kress's filtered back-projection."""

from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct


def build(settings: Settings, context: Context) -> Reconstruct:
    return lambda scan: [scan.physics.fdk(scan.y)]
