"""How each kind of scan is measured, one file each. Planning imports none of them."""

from importlib import import_module
from typing import Any


def simulator(modality: str) -> Any:
    """The `Simulator` of a name in `settings.modalities.MODALITIES`."""
    return import_module(f"{__name__}.{modality}").IMPL
