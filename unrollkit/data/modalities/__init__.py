"""The kinds of scan, one file each. Planning imports them, so they import torch in functions."""

from importlib import import_module
from typing import Any


def simulator(modality: str) -> Any:
    """The `Simulator` of a name in `settings.modalities.MODALITIES`."""
    return import_module(f"{__name__}.{modality}").IMPL
