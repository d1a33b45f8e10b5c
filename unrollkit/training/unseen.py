"""The volumes that a finished trial may be scored on: its test set, or others that are unseen."""

import contextlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from unrollkit.data.catalog import Catalog, catalog, physics_fingerprint
from unrollkit.data.items import Item, source_notes
from unrollkit.data.marks import Sides, group_marks, joined
from unrollkit.errors import UnrollkitError
from unrollkit.settings.run import Settings
from unrollkit.training.record import Record

_SPLIT = ("test", "validation", "phantoms", "varied")


def own_data(
    record: Record, own: Settings, moved: str | None, cache: Path, *given: Any
) -> tuple[Settings, Catalog | None]:
    """The trial's settings, and its data if they are still there or have `moved`.

    `given` are the `physics` and `volumes` that it was trained with.
    """
    from_files = "data.phantoms" not in record.settings
    for path in filter(None, (own.data.path, moved)) if from_files else [None]:
        with contextlib.suppress(UnrollkitError):
            settings = own.replace(**{"data.path": path})
            found = catalog(settings, cache, *given, split=record.split)
            if record.data_fingerprint in (found.fingerprint, found.by_points().fingerprint):
                return settings, found
    return own, None


def data_to_score(
    record: Record,
    own: Settings,
    changed: Settings,
    home: Catalog | None,
    others: list[Item],
    cache: Path,
    *given: Any,
) -> Catalog:
    """The trial's data `home` under the changed settings, on which TV is tuned, with what is scored
    as `external`: the `others`, or else its test set."""
    seen = _seen(record, home, changed.data.groups)
    if home is not None:
        settings = changed.replace(**{"data.path": own.data.path})
        keys = _SPLIT if own.data.path else (*_SPLIT, "seed")
        same = all(getattr(settings.data, key) == getattr(own.data, key) for key in keys)
        found = catalog(settings, cache, *given, split=home.split if same else None, seen=seen)
    elif others:
        split = {"train": [others[0].name], "validation": []}
        found = Catalog(
            {others[0].name: others[0]}, split, [], physics_fingerprint(changed, others)
        )
    else:
        raise UnrollkitError(
            "The data or the operator that this run was trained with have moved or changed. "
            "Give the data, or other volumes, as --data; give `physics` and `volumes` again."
        )
    arrays = any(item.array is not None for item in others)
    elsewhere = arrays or changed.data.path != own.data.path
    found = replace(found, notes=source_notes(others)) if elsewhere else found
    expected = [] if elsewhere else [*found.split["train"], *found.split["validation"]]
    return replace(found, external=_unseen(others or found.side("test"), seen, expected))


def _seen(record: Record, home: Catalog | None, patterns: tuple[str, ...]) -> Sides:
    """Patterns of `data.groups` that are given only now count as well."""
    if home is not None:  # It knows more than an older result, and needs no names.
        stored = {m: side for m, side in record.seen.items() if not m.startswith("name:")}
        return joined(stored, replace(home, patterns=(*home.patterns, *patterns)).seen)
    names = record.split["train"] + record.split["validation"]
    return joined(record.seen, dict.fromkeys(group_marks(names, patterns), "train"))


def _unseen(items: list[Item], seen: Sides, expected: list[str]) -> list[Item]:
    kept = [item for item in items if not item.is_among(seen)]
    what = "these volumes, or on others of their subject or group"
    if not kept:
        raise UnrollkitError(f"The run trained or was tuned on all of {what}.")
    if left := [item.name for item in items if item not in kept and item.name not in expected]:
        message = f"Left out {', '.join(left)}, as the run trained or was tuned on {what}."
        warnings.warn(message, stacklevel=4)
    return kept
