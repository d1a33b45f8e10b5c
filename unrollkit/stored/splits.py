"""The split by a seeded shuffle. Phantoms have it, and so have the studies of 0.3 and earlier.

It never changes, or those studies would train again.
"""

import random
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any


def _groups(contents: Mapping[str, str], patterns: tuple[str, ...]) -> list[list[str]]:
    ties = [[name for name in contents if contents[name] == key] for key in contents.values()]
    ties += [[name for name in contents if fnmatchcase(name, pattern)] for pattern in patterns]
    group_of = {name: {name} for name in contents}
    for tie in ties:
        merged = set().union(*(group_of[name] for name in tie))
        group_of |= dict.fromkeys(merged, merged)
    return [list(group) for group in sorted({tuple(sorted(g)) for g in group_of.values()})]


def shuffled_split(
    contents: Mapping[str, str], patterns: tuple[str, ...], shares: Mapping[str, Any], seed: int
) -> dict[str, list[str]]:
    """Of the volumes {name: content digest}. A side is empty if they are too few."""
    groups, split = _groups(contents, patterns), dict[str, list[str]]()
    random.Random(seed).shuffle(groups)
    for side in sorted(("test", "validation"), key=lambda s: not isinstance(shares[s], tuple)):
        share, taken = shares[side], list[str]()
        if side == "validation" and len(groups) == 1:
            groups = _groups({name: contents[name] for name in groups[0]}, ())
        if isinstance(share, tuple):
            taken = [name for group in groups if set(group) & set(share) for name in group]
        else:
            wanted = share if isinstance(share, int) else max(1, round(share * len(contents)))
            most = sum(map(len, groups)) - (1 if split else 2)
            for group in groups:
                taken += group if len(taken) < wanted and len(taken + group) <= most else []
        groups, split[side] = [group for group in groups if group[0] not in taken], sorted(taken)
    train = sorted(name for group in groups for name in group)
    return {"train": train, "validation": split["validation"], "test": split["test"]}
