"""The root sum of squares of the zero-filled coil images."""

from unrollkit.methods.base import Context, Reconstruct
from unrollkit.settings.run import Settings


def build(settings: Settings, context: Context) -> Reconstruct:
    return lambda scan: [scan.physics.rss(scan.y)]
