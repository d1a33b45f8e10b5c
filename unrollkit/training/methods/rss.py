"""The root sum of squares of the zero-filled coil images."""

from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct


def build(settings: Settings, context: Context) -> Reconstruct:
    return lambda scan: [scan.physics.rss(scan.y)]
