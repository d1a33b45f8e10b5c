"""Feldkamp, Davis and Kress's filtered back-projection."""

from unrollkit.methods.base import Context, Reconstruct
from unrollkit.settings.run import Settings


def build(settings: Settings, context: Context) -> Reconstruct:
    return lambda scan: [scan.physics.fdk(scan.y)]
