"""The most used names of `unrollkit.settings`, in one module."""

from unrollkit.errors import unknown
from unrollkit.settings.parts import built_in
from unrollkit.settings.presets import PRESETS
from unrollkit.settings.resolve import parse_bytes, parse_overrides, resolve, takes_list
from unrollkit.settings.run import Settings, from_flat

__all__ = [
    "PRESETS", "REFERENCES", "Settings", "from_flat", "parse_bytes", "parse_overrides",
    "prerequisite", "resolve", "takes_list", "unknown",
]  # fmt: skip

REFERENCES = {name: part.references for name, part in built_in("modalities").items()}


def prerequisite(settings: Settings) -> Settings | None:
    return settings.method_impl.prerequisite(settings)
