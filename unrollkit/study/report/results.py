"""A study as one DataFrame of trials, and its means over seeds, from which the report is built."""

import math
import re
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from unrollkit.errors import UnrollkitError
from unrollkit.files import digest
from unrollkit.study.report import saved
from unrollkit.study.report.names import Row, each, name_rows, name_without
from unrollkit.study.report.saved import EXTERNAL, FORECAST, MEMORY, TRAINING, of_problem
from unrollkit.study.report.words import plain, value_name
from unrollkit.training.record import FIGURES, metric_name

#: The method of the rows that hold the networks' first estimates. No trial has it.
START = "start"
_USUAL = (EXTERNAL, TRAINING, "voxels_seen", "reconstruct_seconds", "passes", "stages")
_SHARED = ["label", "method_label", "trains", "equal", "dims", "memory_kind", "start_id"]


class Results:
    """`trials` has a line for each trial, and `rows` one for the trials that differ only in seed.

    `rows` is indexed by name, and holds each figure's mean and, as `KEY_sd`, its standard
    deviation. Rows of one `problem` are scored on the same scans, and only they are compared.
    """

    def __init__(self, study: dict[str, Any], trials: list[dict[str, Any]]) -> None:
        self.study, self.kind = study, study["plot"]["kind"]
        self.names: dict[str, str] = study["plot"].get("names") or {}
        self.budget: float = study.get("budget_bytes") or math.inf
        data = [Path(word).name for flag, word in pairwise(study["command"]) if flag == "--data"]
        name = study["name"].replace("_", " ")
        self.title = f"{name[:1].upper()}{name[1:]} ({' on '.join([study['preset'], *data])})"
        if not trials:
            raise UnrollkitError(f"The study {study['name']} lists no trial yet. Run it first.")
        frame = _grouped(pd.DataFrame([*trials, *_starts(trials)]))
        rows = _means(frame)
        rows = name_rows(rows, study["axes"], self.names)
        frame["row"] = frame["row"].map(rows["name"])
        self._done = dict(list(frame[frame.status == "done"].groupby("row")))
        self.trials = frame[frame.trial_id != ""]
        self.rows = self._ordered(self._marked(rows.set_index("name")))
        self.memory_kinds = sorted(set(rows.memory_kind) - {""})
        functions = (f for settings in rows.settings for f in settings.get("metrics", ()))
        #: The columns of the user's metrics.
        self.metrics = list(dict.fromkeys(map(metric_name, functions)))
        own = tuple(f"{name}_" for name in self.metrics)
        labels = [k[5:] for k in rows if k.startswith("psnr_") and f"{k}_sd" in rows]
        #: The labels that have scores, such as `30_views` or `R5`, by their numbers.
        self.samplings = [label for label in labels if not f"psnr_{label}_".startswith(own)]
        self.samplings.sort(key=lambda label: [*map(float, re.findall(r"\d+\.?\d*", label))])

    def done(self, row: Row) -> pd.DataFrame:
        """The finished trials of a row that has any."""
        return self._done[row.name]

    def volumes(self, key: str) -> list[str]:
        """The volumes behind the figure `key`, as far as the records name them."""
        return list(dict.fromkeys(v for one in self.trials.by_volume for v in one.get(key, ())))

    def _marked(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Mark what validation chooses within the budget: overall, and for each peak memory."""
        rows["competes"] = (rows.method != START) & ~(rows[MEMORY] > self.budget)
        scored = rows[rows.competes & rows.val_psnr.notna()]
        rows["chosen"] = rows.index.isin(best(scored[scored.psnr.notna()]).index)
        groups = scored[scored.trains].groupby(["problem", "memory_kind"])
        rows["on_front"] = rows.index.isin([n for _, group in groups for n in pareto_front(group)])
        return rows

    def _ordered(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Problem by problem, with the baselines first, then by method or as a search ranks."""
        keys = pd.DataFrame({"problem": rows.problem.factorize()[0], "trains": rows.trains})
        family = rows.family.where(rows.label == "", "").factorize()[0]
        keys["rank"] = -rows.val_psnr if self.kind == "search" else family
        return rows.loc[keys.sort_values(list(keys)).index]


def load_results(folder: Path, names: Mapping[str, str] | None = None) -> Results:
    try:
        study, trials = saved.read_study(folder)
        study["plot"]["names"] = {**study["plot"].get("names", {}), **(names or {})}
        return Results(study, trials)
    except UnrollkitError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UnrollkitError(
            f"{folder / saved.STUDY_FILE} is damaged ({type(error).__name__}: {error}). Run the "
            "study again to rewrite it; its finished trials are reused."
        ) from error


def best(rows: pd.DataFrame, *by: str) -> pd.DataFrame:
    """The finished row with the best validation PSNR, for each problem and value of `by`."""
    ranked = rows[rows.seeds > 0].sort_values("val_psnr", ascending=False, kind="stable")
    return ranked.drop_duplicates(["problem", *by])


def pareto_front(rows: pd.DataFrame) -> list[str]:
    """The rows that no other beats in memory or validation PSNR without losing in the other."""
    points = rows[[MEMORY, "val_psnr"]].dropna()
    ranked = points.sort_values([MEMORY, "val_psnr"], ascending=[True, False])
    front = ranked[ranked.val_psnr == ranked.val_psnr.cummax()]
    return list(front.index[front[MEMORY] == front.groupby("val_psnr")[MEMORY].transform("min")])


def voxel_partner(rows: pd.DataFrame, row: Row) -> Row | None:
    """The row at equal steps whose voxels a row at equal voxels matches: the curves meet there."""
    same = rows[(rows.equal == "steps") & np.isclose(rows.voxels_seen, row.voxels_seen, rtol=0.02)]
    curve = name_without(row, "patch", "voxels")
    return next((one for one in each(same) if name_without(one, "patch", "voxels") == curve), None)


def _starts(trials: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each first estimate that a network starts from, in the form of a baseline's trial."""
    starts: dict[str, dict[str, Any]] = {}
    for trial in trials:
        settings, figures, trial["start_id"] = trial["settings"], trial["figures"], ""
        if "start_psnr" not in figures:
            continue
        own = ("start", "code.start", "tv_start.", "least_squares.")
        kept = {k: v for k, v in settings.items() if of_problem(k) or k.startswith(own)}
        trial["start_id"] = digest([kept, round(figures["start_psnr"], 2)])
        blank = dict.fromkeys(("trial_id", "label", "equal", "memory_kind"), "")
        starts[trial["start_id"]] = trial | blank | {
            "method_label": f"Network's start ({value_name('start', settings['start'], {})})",
            "trains": False,
            "dims": 0,
            "settings": kept | {"method": START},
            "figures": {k.replace("start_", ""): v for k, v in figures.items() if "start_" in k},
            "by_volume": {k: trial["by_volume"].get(f"start_{k}", {}) for k in ("psnr", "ssim")},
        }  # fmt: skip
    return list(starts.values())


def _without_seed(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key != "seed"}


def _grouped(trials: pd.DataFrame) -> pd.DataFrame:
    """Give each trial its `row`. Seeds whose memory was measured in different ways stay apart."""
    alike = trials.label + trials.settings.map(_without_seed).map(digest)
    alike += trials.start_id.where(trials.trial_id == "", "")
    kinds = trials.memory_kind.where(trials.memory_kind != "")
    trials["row"] = alike + kinds.fillna(kinds.groupby(alike).transform("first")).fillna("")
    return trials.drop_duplicates(["row", "trial_id"]).reset_index(drop=True)


def _means(trials: pd.DataFrame) -> pd.DataFrame:
    """Over the seeds that are done. A forecast also holds for those that are not."""
    figures = pd.DataFrame(list(trials.figures), index=trials.index, dtype=float)
    columns = dict.fromkeys([*FIGURES, *_USUAL, *figures])
    figures = figures.reindex(columns=list(columns)).replace([math.inf, -math.inf], math.nan)
    done = trials.status == "done"
    figures.loc[~done, figures.columns != FORECAST] = math.nan
    groups, values = trials.groupby("row", sort=False), figures.groupby(trials.row, sort=False)
    rows, counts = groups[_SHARED].max(), values.count()
    rows["settings"] = groups.settings.first().map(_without_seed)
    rows["seeded"] = groups.settings.first().map(lambda settings: "seed" in settings)
    rows["planned"], rows["seeds"] = groups.size(), done.groupby(trials.row).sum()
    rows["scored"] = counts.psnr
    # `done` if any seed is; otherwise how the first seed to end has ended.
    rank = trials.status.map({"done": 0, "unfinished": 2}).fillna(1)
    rows["status"] = rank.groupby(trials.row).idxmin().map(trials.status)
    rows["method"] = [settings["method"] for settings in rows.settings]
    rows["network"] = [str(settings.get("network.factory")) for settings in rows.settings]
    rows["problem"] = [
        digest({k: v for k, v in settings.items() if of_problem(k) and k != "data.path"})
        for settings in rows.settings
    ]
    rows["label"] = rows.label.map(plain)
    statistics = values.mean().join(values.std().add_suffix("_sd"))
    # An external mean over fewer seeds than the row's name states would mislead.
    statistics.loc[counts[EXTERNAL] < rows.scored, [EXTERNAL, f"{EXTERNAL}_sd"]] = math.nan
    return rows.join(statistics.drop(columns=rows.columns, errors="ignore"))
