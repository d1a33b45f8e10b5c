"""Settings under the names that they were first released with. See `unrollkit.settings`."""

from unrollkit.settings.parts import built_in
from unrollkit.settings.presets import PRESETS
from unrollkit.settings.resolve import (
    from_flat,
    parse_bytes,
    parse_overrides,
    resolve,
    takes_list,
    unknown,
)
from unrollkit.settings.run import Settings

__all__ = [
    "PRESETS", "REFERENCES", "Settings", "from_flat", "parse_bytes", "parse_overrides",
    "prerequisite", "resolve", "takes_list", "unknown",
]  # fmt: skip

REFERENCES = {name: part.references for name, part in built_in("modalities").items()}


def prerequisite(settings: Settings) -> Settings | None:
    return settings.method_part.prerequisite(settings)
