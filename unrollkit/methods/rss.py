"""The root sum of squares of the zero-filled coil images."""

from __future__ import annotations

from typing import TYPE_CHECKING

from unrollkit.methods.base import Context, Method, Reconstruct

if TYPE_CHECKING:
    from unrollkit.settings.run import Settings


class Rss(Method):
    label, needs = "Zero-filled RSS", "rss"

    def build(self, settings: Settings, context: Context) -> Reconstruct:
        return lambda scan: [scan.physics.rss(scan.y)]


IMPL = Rss()
