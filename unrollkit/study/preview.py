"""`--dry-run`: a study's trials, and what they will need."""

from __future__ import annotations

import heapq
import time
from statistics import fmean
from typing import TYPE_CHECKING

import psutil
from rich.console import Console
from rich.table import Table
from rich.text import Text

from unrollkit.data.cost import preparation_cost
from unrollkit.study.progress import say
from unrollkit.study.ray.session import ray_session
from unrollkit.study.report.words import bytes_text
from unrollkit.study.state import Study
from unrollkit.study.trials import Trial
from unrollkit.study.workload import Group, missing_jobs
from unrollkit.training.record import Record

if TYPE_CHECKING:
    from unrollkit.study.ray.timing import Seconds


def preview(study: Study, groups: list[Group]) -> None:
    began = time.time()
    rows = {trial: {"state": _state(trial)} for trial in study.trials.values()}
    for group in [g for g in groups if study.budget and g.settings.trains and not g.finished]:
        from unrollkit.training.forecast import forecast

        need = forecast(group.settings, group.catalog, may_run=False).total
        row = {"forecast": bytes_text(need) if need else "unknown"}
        if need > (study.budget or 0):
            row["state"] = "to skip (over the budget)"
            groups = [other for other in groups if other is not group]
        for trial in group.trials:
            rows[trial] |= row
    jobs = missing_jobs(study, [group for group in groups if group.trials])
    lines = ["No data are left to prepare."]
    if jobs:
        lines = [preparation_cost(jobs).describe(bytes_text)]
    if study.request.time and groups:
        say("Timing a few steps and scans of each cell.")
        planning, began = began - psutil.Process().create_time(), time.time()
        with ray_session(study.request.address):
            from unrollkit.study.ray.timing import time_groups

            starting = planning + time.time() - began
            seconds, each, overhead = time_groups(study, groups)
        lines += _hours(study, seconds, rows, each.workers, starting + overhead)
        lines.append(f"That is with the trials run {each}.")
    names = list(dict.fromkeys(name for row in rows.values() for name in row))
    table = Table("trial", "cell", *names, box=None, pad_edge=False)
    table.columns[0].no_wrap, table.columns[1].overflow = True, "fold"
    for trial, row in rows.items():
        table.add_row(trial.id, Text(study.title(trial)), *(row.get(name, "") for name in names))
    console = Console()
    console.width = console.width if console.is_terminal else 1000  # A log has one line a trial.
    console.print(table)
    say("\n".join(lines))


def _state(trial: Trial) -> str:
    if trial.ended:
        return "to score" if trial.queued else trial.status
    if earlier := Record.load(trial.folder):
        return f"to run again ({'damaged' if trial.damaged else earlier.status})"
    return "to resume" if trial.resumes else "to run"


def _hours(
    study: Study,
    seconds: dict[Group, Seconds],
    rows: dict[Trial, dict[str, str]],
    workers: int,
    overhead: float,
) -> list[str]:
    """Fill in each trial's hours, and return the sentences on the whole."""
    lines, runs = [], []
    for group, one in seconds.items():
        if one.error:
            name = study.title(group.trials[0]) if group.trials else "A cell of the search"
            lines.append(f"{name} failed, and is left out. {one.error}")
            continue
        for trial in group.trials:
            preparing = one.preparing * (trial is group.trials[0])
            parts = {"prepare": preparing, "train": one.training, "score": one.scoring}
            rows[trial] |= {f"{name} (h)": f"{part / 3600:.3f}" for name, part in parts.items()}
            runs.append((trial.cost, one.training, one.scoring))
    if corners := [one for g, one in seconds.items() if g.settings.trains and not one.error]:
        typical = 0.0, fmean(c.training for c in corners), fmean(c.scoring for c in corners)
        runs += [typical] * study.unproposed()
    ends = [0.0] * workers
    for _, training, scoring in sorted(runs, reverse=True):  # As the scheduler takes them.
        heapq.heapreplace(ends, ends[0] + training + scoring)
    preparing = sum(one.preparing for one in seconds.values())
    total = overhead + preparing / workers + max(ends)
    training, scoring = (sum(run[part] for run in runs) / 3600 for part in (1, 2))
    return [
        *lines,
        f"Work in all: {preparing / 3600:.3f} h of preparation, {training:.3f} h of training and "
        f"{scoring:.3f} h of scoring.",
        f"The study will take about {total / 3600:.3f} hours ({total / 60:,.1f} minutes), "
        "start-up and report included.",
    ]
