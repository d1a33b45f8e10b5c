"""Feldkamp, Davis and Kress's filtered back-projection."""

from __future__ import annotations

from typing import TYPE_CHECKING

from unrollkit.methods.base import Context, Method, Reconstruct

if TYPE_CHECKING:
    from unrollkit.settings.run import Settings


class Fdk(Method):
    label, needs = "FDK", "fdk"

    def build(self, settings: Settings, context: Context) -> Reconstruct:
        return lambda scan: [scan.physics.fdk(scan.y)]


IMPL = Fdk()
