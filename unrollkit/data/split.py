"""Share volumes out between training, validation and test."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from unrollkit.data.marks import SIDES, Sides, side_of
from unrollkit.errors import UnrollkitError, unknown
from unrollkit.files import digest, read_json, write_json

Split = dict[str, list[str]]
Marks = Mapping[str, Collection[str]]
Group = tuple[str, ...]
#: Chance may not give a side more than this share of the groups beyond its own.
_EXCESS = 0.25
_TIES = (
    "Copies, the scans of one subject and the matches of a pattern in data.groups stay together. "
    "If a file's name or header gives the wrong subject, write `subject: NAME` or "
    "`subject: false` in its layout file."
)


def _groups(marks: Marks) -> list[Group]:
    """Volumes that share a mark, directly or through others."""
    first: dict[str, str] = {}
    group_of = {name: {name} for name in marks}
    for name in marks:
        merged = group_of[name].union(*(group_of[first.setdefault(m, name)] for m in marks[name]))
        group_of |= dict.fromkeys(merged, merged)
    return sorted({tuple(sorted(group)) for group in group_of.values()})


def _lot(marks: Collection[str], seed: int) -> float:
    """A number from 0 to 1 that no other volume bears on: a group's, a subject's or the values'."""
    kinds = ([m for m in marks if m.startswith(kind)] for kind in ("group", "subj", "values", ""))
    return int(digest([seed, min(next(filter(None, kinds)))])[:8], 16) / 16**8


def _stated(marks: Marks, shares: Mapping[str, Any], folders: Sides) -> dict[str, str]:
    """The sides that the data's folders give, unless the settings list a volume by its name."""
    listed: dict[str, str] = {}
    for side, share in shares.items():
        for name in share if isinstance(share, tuple) else ():
            if name not in marks or listed.setdefault(name, side) != side:
                raise unknown(f"or already used volume in data.{side}:", name, marks)
    return {**folders, **listed}


def _draw(split: Split, free: dict[Group, float], side: str, share: float, most: int) -> None:
    """Move up to `most` free groups to `side`: those whose lots fall in its share, and more if it
    has none yet, or fewer volumes than a count asks for."""
    # The sides draw from opposite ends, so that the share of one does not move the other.
    lots = {group: lot if side == "test" else 1 - lot for group, lot in free.items()}
    for group in sorted(lots, key=lots.__getitem__)[: max(0, most)]:
        if len(split[side]) < share or lots[group] < share < 1:
            split[side] += group
            del free[group]


def split_volumes(
    marks: Marks, shares: Mapping[str, Any], seed: int, folders: Sides, seen: Sides, earlier: Sides
) -> tuple[Split, list[str]]:
    """The split of the volumes {name: its marks}, and notes on it.

    `shares` has `data.test` and `data.validation`. A group's side is decided by, in this order:
    their lists of names; `folders`, which goes by name; what inherited weights have `seen`; an
    `earlier` split; and its own lot. A side that is not stated is drawn from training.
    """
    stated, groups = _stated(marks, shares, folders), _groups(marks)
    drawn = [side for side in ("test", "validation") if side not in stated.values()]
    split: Split = {side: [] for side in SIDES}
    notes, free = [], {}
    for group in groups:
        sides = {stated[name] for name in group if name in stated}
        if len(sides) > 1:
            places = ", ".join(f"{name} ({stated[name]})" for name in group if name in stated)
            raise UnrollkitError(f"{places} cannot be on different sides of the split. {_TIES}")
        own, side = {mark for name in group for mark in marks[name]}, min(sides, default="train")
        was = side_of(own, seen)
        if side != "train" and was not in (None, side):
            notes.append(f"Left out of {side}, as network.weights has seen it: {', '.join(group)}.")
        elif side != "train":
            split[side] += group
        elif before := was or side_of(own, earlier):
            split[before if before in drawn else "train"] += group
        else:
            free[group] = _lot(own, seed)
    pair = len(groups) == len(drawn) == 2
    if pair and len(free) == 2:  # The larger one must serve validation as well.
        free[min(free, key=lambda group: (len(group), free[group]))] = 0
    for side in drawn:
        if pair and side == "validation":
            rest = split["train"] + [name for group in free for name in group]
            values = {name: [m for m in marks[name] if m.startswith("values")] for name in rest}
            split["train"], free = [], {g: _lot(values[g[0]], seed) for g in _groups(values)}
            notes.append("With only two groups, validation comes from the training group.")
        waiting = ["train", *drawn[drawn.index(side) + 1 :] * (not pair)]
        most = len(free) - sum(not split[other] for other in waiting)
        if shares[side] < 1:
            most = min(most, max(1, int((shares[side] + _EXCESS) * len(groups))))
        _draw(split, free, side, shares[side], most)
    split["train"] += [name for group in free for name in group]
    if all(split.values()) and all(len(split[side]) >= shares[side] for side in drawn):
        return {side: sorted(names) for side, names in split.items()}, notes
    if earlier:
        return split_volumes(marks, shares, seed, folders, seen, {})
    known = [name for name in marks if side_of(marks[name], seen)]
    raise UnrollkitError(
        f"{len(marks)} volume(s) in {len(groups)} group(s) ({', '.join(marks)}) are too few for "
        f"data.test={shares['test']}, data.validation={shares['validation']} and training. "
        + f"network.weights has seen {', '.join(known)}, which cannot be scored. " * bool(known)
        + f"Add volumes (three at least), or lower the counts. {_TIES}"
    )


def remember(out: Path, key: str, sides: Sides) -> None:
    """Keep a split in `out`, where the first one of these volumes under these settings stands."""
    if not (path := out / ".splits" / f"{key}-{digest(sorted(sides))[:16]}.json").exists():
        write_json(path, sides)


def recall(out: Path, key: str, marks: set[str]) -> Sides:
    """Of the splits that `out` keeps for these settings, the one whose volumes are most alike."""
    kept = map(read_json, sorted(out.glob(f".splits/{key}-*.json")))
    return max(kept, key=lambda sides: (len(marks & sides.keys()), -len(sides)), default={})
