"""The shortest names that tell a study's rows, and its problems, apart."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import pandas as pd

from unrollkit.study.report.saved import FINGERPRINT, of_problem
from unrollkit.study.report.words import is_shipped, method_name, setting_text

#: One line of `Results.rows`.
Row: TypeAlias = pd.Series


def each(rows: pd.DataFrame) -> list[Row]:
    return [row for _, row in rows.iterrows()]


def sides(patch: str) -> list[float]:
    return [math.inf] * 3 if patch == "full" else [*map(float, patch.split("x"))]


def name_without(row: Row, *keys: str) -> str:
    """The name that is left when the settings `keys` are shown in another way."""
    details = (text for key, text in row.details.items() if key not in keys)
    return ", ".join([row.label or row.family, *details])


def name_rows(rows: pd.DataFrame, axes: list[str], names: Mapping[str, str]) -> pd.DataFrame:
    """Add each row's `name`, and its pieces: `family`, `details` by setting, and `survivors`."""
    settings = [row.settings | {"memory_kind": row.memory_kind} for row in each(rows)]
    values = pd.DataFrame([{k: repr(v) for k, v in s.items()} for s in settings], index=rows.index)
    values = values[sorted(values, key=_last_resort)]
    rows["method_name"] = [method_name(row.method, row.method_label, names) for row in each(rows)]
    rows["family"] = [row.method_name + f" {row.dims}D" * bool(row.dims) for row in each(rows)]
    shown = _shown(rows, values, axes)
    details: list[dict[str, str]] = [{} for _ in settings]
    for key in sorted(shown, key=of_problem):
        own = {i: s[key] for i, s in enumerate(settings) if key in s and shown[key].iloc[i]}
        # Shortening must not make two values read alike.
        texts = {setting_text(key, value, names, "") for value in own.values()}
        short = len(texts) == len(set(map(repr, own.values())))
        for index, value in own.items():
            method = rows.method.iloc[index]
            details[index][key] = setting_text(key, value, names, method, short=short)
    rows["details"] = details
    rows["problem_name"] = [", ".join(d[key] for key in d if of_problem(key)) for d in details]
    rows["survivors"] = [
        f" ({row.scored} of {row.planned} seeds)" * (0 < row.scored < row.planned)
        for row in each(rows)
    ]
    name = pd.Series([name_without(row) for row in each(rows)], index=rows.index)
    number = name.groupby(name).cumcount() + 1  # A search space may give two values one name.
    rows["name"] = name + (" #" + number.astype(str)).where(number > 1, "") + rows.survivors
    return rows


def _shown(rows: pd.DataFrame, values: pd.DataFrame, axes: list[str]) -> dict[str, pd.Series]:
    """For each setting, the rows that name it: the patch, the axes, and what else is needed."""
    everywhere, unlabelled = pd.Series(True, rows.index), rows.label == ""
    firsts = values.groupby(rows.problem).head(1)
    differing = [k for k in values if of_problem(k) and firsts[k].nunique(dropna=False) > 1]
    # A setting that only follows the method, as a method's own start does, is not named.
    shown = {
        key: values[key].groupby(rows.label + rows.method).transform("nunique") > 1
        for key in ("patch", *axes)
        if key in values and not of_problem(key)
    }
    shown["method"] = ~unlabelled & (rows.method.groupby(rows.label).transform("nunique") > 1)
    own_network = unlabelled & (rows.network != "None")
    shipped = rows.settings.map(lambda settings: is_shipped(settings.get("network.weights")))
    always = {"patch": unlabelled, "voxels": everywhere}
    always |= {"unroll_depth": unlabelled & (rows.method == "staged")}
    always |= {"network.factory": own_network, "network.weights": shipped}
    always |= {key: everywhere for key in differing if not _last_resort(key)}
    shown |= {key: named | shown.get(key, False) for key, named in always.items() if key in values}
    texts = values.fillna("")
    _separate(texts[differing], pd.Series("", rows.index), shown)
    _separate(texts, rows.problem + rows.label.where(~unlabelled, rows.family), shown)
    return {
        key: named & ((rows.method != "start") | of_problem(key)) for key, named in shown.items()
    }


def _separate(texts: pd.DataFrame, alike: pd.Series, shown: dict[str, pd.Series]) -> None:
    """Add to `shown`, one setting at a time, what tells apart the rows that are still alike."""
    for key in shown.keys() & set(texts):
        alike = alike + texts[key].where(shown[key], "") + "|"
    for key in texts.columns[texts.nunique() > 1]:
        separates = texts[key].groupby(alike).transform("nunique") > 1
        shown[key], alike = separates | shown.get(key, False), alike + texts[key] + "|"


def _last_resort(key: str) -> int:
    """Zero for a setting that reads well in a name; digests come later, and memory's kind last."""
    return (
        2 if key == "memory_kind" else int(key == FINGERPRINT or key.startswith(("code.", "run.")))
    )
