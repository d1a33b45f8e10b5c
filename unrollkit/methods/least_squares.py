"""Accelerated gradient descent from zero, stopped early."""

from unrollkit.methods.base import Context, Reconstruct
from unrollkit.settings.run import Settings


def build(settings: Settings, context: Context) -> Reconstruct:
    return lambda scan: [scan.problem.start]
