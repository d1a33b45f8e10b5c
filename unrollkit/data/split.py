"""Share volumes out between training, validation and test."""

import random
from collections.abc import Mapping
from fnmatch import fnmatchcase

from unrollkit.errors import UnrollkitError, unknown
from unrollkit.settings.schema import Data

Split = dict[str, list[str]]


def _groups(contents: Mapping[str, str], patterns: tuple[str, ...]) -> list[list[str]]:
    """Volumes that must stay together: copies of one another, and the matches of each pattern."""
    ties = [[name for name in contents if contents[name] == key] for key in contents.values()]
    for pattern in patterns:
        ties.append([name for name in contents if fnmatchcase(name, pattern)])
        if not ties[-1]:
            raise UnrollkitError(
                f"data.groups: {pattern!r} matches no volume of {', '.join(contents)}."
            )
    group_of = {name: {name} for name in contents}
    for tie in ties:
        merged = set().union(*(group_of[name] for name in tie))
        group_of |= dict.fromkeys(merged, merged)
    return [list(group) for group in sorted({tuple(sorted(g)) for g in group_of.values()})]


def _named(groups: list[list[str]], names: tuple[str, ...], key: str) -> list[list[str]]:
    known = [name for group in groups for name in group]
    for name in names:
        if name not in known:
            raise unknown(f"or already used volume in {key}:", name, known)
    return [group for group in groups if set(group) & set(names)]


def _drawn(groups: list[list[str]], wanted: int, leave: int) -> list[list[str]]:
    """Whole groups, in order, until `wanted` volumes are taken; `leave` volumes must remain."""
    taken: list[list[str]] = []
    left = sum(map(len, groups))
    for group in groups:
        if sum(map(len, taken)) < wanted and left - len(group) >= leave:
            taken.append(group)
            left -= len(group)
    return taken


def split_volumes(contents: Mapping[str, str], data: Data) -> tuple[Split, list[str]]:
    """The split of the volumes {name: content digest}, and notes on it."""
    groups = _groups(contents, data.groups)
    random.Random(data.seed).shuffle(groups)
    shares = {"test": data.test, "validation": data.validation}
    split: Split = {}
    notes = []
    # Lists of names come first, so that a draw cannot take what they ask for.
    for side in sorted(shares, key=lambda side: not isinstance(shares[side], tuple)):
        share = shares[side]
        if side == "validation" and len(groups) == 1 and len(groups[0]) > 1:
            groups = _groups({name: contents[name] for name in groups[0]}, ())
            notes.append(
                "Only two groups of volumes: validation comes from the training group, "
                "and the test group is kept apart."
            )
        if isinstance(share, tuple):
            taken = _named(groups, share, f"data.{side}")
        else:
            wanted = share if isinstance(share, int) else max(1, round(share * len(contents)))
            taken = _drawn(groups, wanted, leave=1 if split else 2)
            if isinstance(share, int) and sum(map(len, taken)) < share:
                taken = []
        groups = [group for group in groups if group not in taken]
        split[side] = sorted(name for group in taken for name in group)
    split = {"train": sorted(name for group in groups for name in group)} | dict(
        sorted(split.items(), reverse=True)
    )
    if not all(split.values()):
        raise UnrollkitError(
            f"{len(contents)} volume(s) ({', '.join(contents)}) are too few for data.test="
            f"{data.test}, data.validation={data.validation} and training, which never share a "
            "volume, a copy of one, or a group. Add volumes (three at least), or lower the counts."
        )
    return split, notes
