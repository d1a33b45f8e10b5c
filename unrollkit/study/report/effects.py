"""What each axis does: the gain and the cost between cells that differ in one setting."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, pairwise, product
from typing import Any

import pandas as pd

from unrollkit.study.report.findings import published_gain
from unrollkit.study.report.names import Row, each, sides
from unrollkit.study.report.results import START, Results, best, voxel_partner
from unrollkit.study.report.saved import MEMORY, of_problem
from unrollkit.study.report.verdict import FIGURES, Pair, compare, figures
from unrollkit.study.report.words import setting_text

#: A row, and its place on the axes that apply to it.
Cell = tuple[Row, dict[str, Any]]
#: An axis, its two values, and the pairs of rows. In each, the first row has the second value.
Change = tuple[str, Any, Any, list[Pair]]
#: Those of `effects.csv`.
COLUMNS = ["axis", "from", "to", *FIGURES, "published", "within", "pairs"]


def effects(results: Results) -> pd.DataFrame:
    """Means over pairs of rows, the largest first. None crosses from one problem to another."""
    lines = []
    for _, rows in results.rows.groupby("problem", sort=False):
        cells = list(_cells(scored := rows[rows.scored > 0], results.study["axes"]))
        axes = dict.fromkeys(key for _, place in cells for key in place if key != "method")
        along = (change for axis in axes for change in _along(cells, axis))
        changes = _steps(rows) if results.kind == "recipe" else along
        for change in (*changes, *_methods(scored, cells)):
            axis, before, after, pairs = change
            gap = compare(results, pairs)
            line = {"axis": axis, "from": before, "to": after, **figures(gap, pairs)}
            line["published"] = published_gain(change[:3], [row for row, _ in pairs])
            line["change"], line["within"] = _described(change, results.names)
            line |= {"pairs": len(pairs), "verdict": gap.verdict, "row": pairs[0][0].name}
            lines.append(line)
    lines.sort(key=lambda line: -abs(line["psnr_gain"]))
    return pd.DataFrame(lines, columns=[*COLUMNS, "change", "verdict", "row"], dtype=object)


def _described(change: Change, names: dict[str, str]) -> tuple[str, str]:
    """Such as "K=1 → K=2 (Unrolled 3D, mean of 4 pairs)", and what all its rows have in common."""
    axis, *values, pairs = change
    rows = [row for pair in pairs for row in reversed(pair)]
    if axis == "label" or (axis == "method" and len(pairs) == 1):
        return (text := f"{rows[0].name} → {rows[1].name}"), text
    parts = [[row.method_name, f"{row.dims}D", *row.details.values()] for row in rows]
    method, dims, *details = (part * all(part in one for one in parts) for part in parts[1])
    if axis not in ("equal", "voxels"):  # The largest patch is at equal voxels, though not by name.
        details += [row.details.get("voxels", "") for row in rows]
    named = [f"{method} {dims * bool(rows[1].dims)}".strip(), *details]
    within = ", ".join(dict.fromkeys(filter(None, named)))
    if axis == "method":
        ends = [row.method_name for row in rows[:2]]
    elif axis == "dims":
        ends = [f"{row.dims}D {row.settings['patch']}".replace("x", "×") for row in rows[:2]]
    else:
        ends = [setting_text(axis, value, names, rows[1].method) for value in values]
    remark = ", ".join(filter(None, [within, f"mean of {len(pairs)} pairs" * (len(pairs) > 1)]))
    return " → ".join(ends) + f" ({remark})" * bool(remark), within


def _steps(rows: pd.DataFrame) -> Iterator[Change]:
    """Each row of a recipe and the one before it. A row with no score passes on no gain."""
    chains = defaultdict(list)
    for row in each(rows[rows.trains]):
        swept = [text for key, text in row.details.items() if key != "network.weights"]
        chains[tuple(swept) if row.label else ()].append(row)
    for before, after in (pair for chain in chains.values() for pair in pairwise(chain)):
        if before.scored and after.scored:
            yield "label", before.label, after.label, [(after, before)]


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


def _along(cells: list[Cell], axis: str) -> Iterator[Change]:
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


def _methods(rows: pd.DataFrame, cells: list[Cell]) -> Iterator[Change]:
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

    ranks = points.apply(lambda x: (x if x.dtype.kind in "if" else x.map(repr)).rank())
    distribution = optuna.distributions.FloatDistribution
    space: dict[str, Any] = {key: distribution(x.min(), x.max()) for key, x in ranks.items()}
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
