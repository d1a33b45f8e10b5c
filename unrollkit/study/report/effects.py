"""What each axis does: the gain and the cost between cells that differ in one setting."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, pairwise, product
from statistics import geometric_mean
from typing import Any, NamedTuple

import pandas as pd

from unrollkit.study.report.names import Row, each
from unrollkit.study.report.results import START, Results, best, voxel_partner
from unrollkit.study.report.saved import MEMORY, STEP_TIME, TRAINING, of_problem
from unrollkit.study.report.verdict import Difference, Pair, compare

#: A row, and its place on the axes that apply to it.
Cell = tuple[Row, dict[str, Any]]


class Effect(NamedTuple):
    """The mean over `pairs`. In each, the first row has the value `after`."""

    axis: str
    before: Any
    after: Any
    pairs: list[Pair]
    difference: Difference

    @property
    def within(self) -> str:
        """What the names of all its rows have in common."""
        rows = [row for pair in self.pairs for row in pair]
        if self.axis == "label" or (self.axis == "method" and len(rows) == 2):
            return f"{rows[1].name} → {rows[0].name}"
        parts = [[row.method_name, f"{row.dims}D", *row.details.values()] for row in rows]
        method, dims, *details = (part * all(part in one for one in parts) for part in parts[0])
        if self.axis != "equal":  # The largest patch is at equal voxels too, though not by name.
            details += [row.details.get("voxels", "") for row in rows if self.axis != "voxels"]
        named = [f"{method} {dims * bool(rows[0].dims)}".strip(), *details]
        return ", ".join(dict.fromkeys(filter(None, named)))


def effects(results: Results) -> list[Effect]:
    """The largest first. None crosses from one problem to another."""
    found = []
    for _, rows in results.rows[results.rows.scored > 0].groupby("problem", sort=False):
        cells = list(_cells(rows, results.study["axes"]))
        if results.kind == "recipe":
            changes = [("label", b.label, a.label, [(a, b)]) for a, b in steps(results, rows)]
        else:
            axes = dict.fromkeys(key for _, place in cells for key in place if key != "method")
            changes = [change for axis in axes for change in _along(cells, axis)]
        for axis, before, after, pairs in (*changes, *_methods(rows, cells)):
            found.append(Effect(axis, before, after, pairs, compare(results, pairs)))
    return sorted(found, key=lambda effect: -abs(effect.difference.gain))


def steps(results: Results, scored: pd.DataFrame) -> list[Pair]:
    """Each row of a recipe and the one before it. A row with no score passes on no gain."""
    chains = defaultdict(list)
    for row in each(results.rows[results.rows.trains]):
        swept = [text for key, text in row.details.items() if key != "network.weights"]
        chains[row.problem, *swept * bool(row.label)].append(row)
    pairs = ((after, before) for chain in chains.values() for before, after in pairwise(chain))
    return [pair for pair in pairs if all(row.name in scored.index for row in pair)]


def cost(pairs: list[Pair], key: str) -> float:
    """How many times the memory, or the time, the first row of a pair takes."""
    ratios = [
        a[key] / b[key]
        for a, b in pairs
        if a[key] > 0 and b[key] > 0 and a.memory_kind == b.memory_kind
    ]
    if not ratios:
        return cost(pairs, STEP_TIME) if key == TRAINING else math.nan
    return geometric_mean(ratios)


def sides(patch: str) -> list[float]:
    return [math.inf] * 3 if patch == "full" else [*map(float, patch.split("x"))]


def _cells(rows: pd.DataFrame, axes: list[str]) -> Iterator[Cell]:
    """Whatever else differs between cells follows from their axes, as a method's own start does."""
    partners = (voxel_partner(rows, row) for row in each(rows[rows.equal == "voxels"]))
    meeting = {row.name for row in partners if row is not None}
    for row in each(rows[rows.method != START]):
        keys = dict.fromkeys(["method", "patch", *axes, *row.details])
        place = {k: row.settings[k] for k in keys if k in row.settings and not of_problem(k)}
        yield row, place | ({"equal": row.equal} if row.trains else {})
        if row.name in meeting:  # The largest patch lies on both curves.
            yield row, place | {"equal": "voxels"}


def _pairs(cells: list[Cell], axis: str, before: Any, after: Any) -> list[Pair]:
    """A setting that applies to only one of two cells does not set them apart."""
    ends = ([cell for cell in cells if cell[1][axis] == value] for value in (after, before))
    pairs = {
        (a.name, b.name): (a, b)
        for (a, own), (b, other) in product(*ends)
        if a.name != b.name and all(own[k] == other[k] for k in own.keys() & other if k != axis)
    }
    return list(pairs.values())


def _along(cells: list[Cell], axis: str) -> Iterator[tuple[str, Any, Any, list[Pair]]]:
    """The changes of one setting, for each method, and for equal steps and equal voxels."""
    groups = defaultdict(list)
    for row, place in (cell for cell in cells if axis in cell[1]):
        groups[row.method, axis == "equal" or place.get("equal")].append((row, place))
    for group in groups.values():
        values = list({repr(place[axis]): place[axis] for _, place in group}.values())
        if axis == "patch":
            values.sort(key=lambda patch: math.prod(sides(patch)))
            flat, deep = ([p for p in values if len(sides(p)) == dims] for dims in (2, 3))
            changes = [*_neighbours(flat), *_neighbours(deep)]
            for patch in flat if deep else ():
                alike = min(deep, key=lambda other: abs(sides(other)[-1] - sides(patch)[-1]))
                if pairs := _pairs(group, axis, patch, alike):
                    yield "dims", 2, 3, pairs
        elif all(isinstance(value, int | float) for value in values):
            changes = _neighbours(sorted(values))
        else:
            changes = list(combinations(sorted(values) if axis == "equal" else values, 2))
        for before, after in changes:
            if pairs := _pairs(group, axis, before, after):
                yield axis, before, after, pairs


def _neighbours(values: list[Any]) -> list[tuple[Any, Any]]:
    """Each value and the next, and the two ends."""
    return [*pairwise(values), *[(values[0], values[-1])] * (len(values) > 2)] if values else []


def _methods(rows: pd.DataFrame, cells: list[Cell]) -> Iterator[tuple[str, Any, Any, list[Pair]]]:
    """The best baseline and all methods with a network. Without like cells, the best of each."""
    picks = best(rows[rows.method != START], "method")
    order = {"postprocess": 0, "unrolled": 1}
    networks = sorted(each(picks[picks.dims > 0]), key=lambda r: (r.trains, order.get(r.method, 2)))
    for b, a in combinations([*each(picks[picks.dims == 0][:1]), *networks], 2):
        pairs = _pairs(cells, "method", b.method, a.method) if b.dims else []
        for dims in {row.dims for row, _ in pairs}:
            yield "method", b.method, a.method, [pair for pair in pairs if pair[0].dims == dims]
        if not pairs:
            yield "method", b.method, a.method, [(a, b)]


def importances(results: Results) -> pd.DataFrame:
    """Optuna's share of each axis of a search in validation PSNR and in memory, by fANOVA."""
    rows = results.rows[results.rows.trains].dropna(subset=["val_psnr", MEMORY])
    keys = [key for key in results.study["axes"] if all(key in one for one in rows.settings)]
    points = pd.DataFrame(list(rows.settings), columns=keys)
    points = points.loc[:, points.map(repr).nunique() > 1]
    if results.kind != "search" or len(points) < 4 or points.empty:
        return pd.DataFrame()
    import optuna

    ranks = points.apply(lambda x: x.rank() if x.dtype.kind in "if" else x.map(repr))
    kinds = optuna.distributions
    space: dict[str, Any] = {
        key: kinds.FloatDistribution(x.min(), x.max())
        if x.dtype.kind == "f"
        else kinds.CategoricalDistribution(list(x.unique()))
        for key, x in ranks.items()
    }
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    shares = {}
    for key in ("val_psnr", MEMORY):
        if rows[key].nunique() > 1:
            study = optuna.create_study()
            for point, value in zip(ranks.to_dict("records"), rows[key], strict=True):
                study.add_trial(optuna.create_trial(params=point, distributions=space, value=value))
            evaluator = optuna.importance.FanovaImportanceEvaluator(seed=0)
            shares[key] = optuna.importance.get_param_importances(study, evaluator=evaluator)
    return pd.DataFrame(shares)
