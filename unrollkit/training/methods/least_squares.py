"""Accelerated gradient descent from zero, stopped early."""

from unrollkit.settings.run import Settings
from unrollkit.training.methods.base import Context, Reconstruct


def build(settings: Settings, context: Context) -> Reconstruct:
    return lambda scan: [scan.problem.start]
