"""The table that finds modalities, methods and networks by name.

Each is a module with an object called `IMPL`, whose class extends the one in its package's
`base.py`. Checking settings imports those modules, so they import torch inside functions only.
"""

import pkgutil
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple


@cache
def built_in(kind: str) -> dict[str, Any]:
    """The parts in the package `kind`: `modalities`, `methods` or `models.networks`."""
    package = import_module(f"unrollkit.{kind}")
    names = (found.name for found in pkgutil.iter_modules(package.__path__))
    modules = {name: import_module(f"{package.__name__}.{name}") for name in names}
    return {name: module.IMPL for name, module in modules.items() if hasattr(module, "IMPL")}


def modality_of(physics: object) -> str:
    owners = (name for name, part in built_in("modalities").items() if part.owns(physics))
    return next(owners, "custom")


class Traits(NamedTuple):
    label: str
    trains: bool


def method_traits(name: str) -> Traits:
    """What a report needs to know of a method. It runs none of a user's code."""
    part = built_in("methods").get(name)
    return Traits(part.label, part.trains) if part else Traits(str(name), False)
