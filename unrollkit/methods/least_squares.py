"""Accelerated gradient descent from zero, stopped early."""

from __future__ import annotations

from typing import TYPE_CHECKING

from unrollkit.methods.base import Context, Method, Reconstruct

if TYPE_CHECKING:
    from unrollkit.settings.run import Settings


class LeastSquares(Method):
    label = "Least squares"

    def start(self, settings: Settings) -> str:
        return "least_squares"

    def build(self, settings: Settings, context: Context) -> Reconstruct:
        return lambda scan: [scan.problem.start]


IMPL = LeastSquares()
