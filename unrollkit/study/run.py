"""Runs a study from its request to its report."""

from __future__ import annotations

import contextlib
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING

import yaml
from rich.console import Console
from rich.table import Table
from rich.text import Text

from unrollkit.data.cost import preparation_cost
from unrollkit.data.prepare import preparation
from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.files import atomic_path
from unrollkit.study.axes import extremes
from unrollkit.study.folder import claimed, keep_report
from unrollkit.study.plan import SPACE_FILE, SearchPlan, plan_study
from unrollkit.study.progress import Display
from unrollkit.study.report.words import bytes_text
from unrollkit.study.request import StudyRequest
from unrollkit.study.signals import Stop, stop_on_signals
from unrollkit.study.state import Study
from unrollkit.study.tracking.tracker import Tracker
from unrollkit.training.gpus import has_gpu
from unrollkit.training.record import Record
from unrollkit.training.rehearsal import rehearse

if TYPE_CHECKING:
    from unrollkit.study.search import Search


def execute(request: StudyRequest) -> tuple[Study, int]:
    """Run what is left of the study and report on it.

    The status is 0, 1 if a trial failed, or 128 plus the number of the signal that stopped it.
    """
    started = time.time()
    console = Console(highlight=False, markup=False, emoji=False)
    study, plan = plan_study(request)
    _rehearse(study, plan)
    _introduce(study, plan, _preparation(study) if request.dry_run else "", console)
    if request.dry_run:
        console.print(_trial_list(study))
        return study, 0

    with claimed(study.folder), stop_on_signals() as stop:
        tracker = Tracker(study, request.tracking_uri)
        try:
            _make_room(study, request, console)
            study.save()
            workers = _run_trials(study, plan, request.address, tracker, stop, console)
            tracker.flush()
            study.timing = _timing(study, started, workers)
            study.save()
            files = _report(study, console)
        except BaseException as error:
            tracker.flush()
            tracker.finish([], "FAILED" if isinstance(error, Exception) else "KILLED")
            if isinstance(error, OSError):
                raise UnrollkitError(
                    f"Cannot write to {study.out}: {error}. Finished trials are kept; "
                    "put that right and run the same command again."
                ) from error
            raise
        failed = study.having("failed")
        tracker.finish(files, "KILLED" if stop else "FAILED" if failed else "FINISHED")
    for line in _closing_lines(study, request, files, tracker, stop):
        console.print(line, soft_wrap=True)
    return study, stop.exit_code or int(bool(failed))


def _rehearse(study: Study, plan: SearchPlan | None) -> None:
    cells = [trial.settings for trial in study.having("waiting")]
    cells += [plan.settings(point) for point in extremes(plan.axes)] if plan else []
    # Seeds do not matter to a signature or a shape.
    for settings in {repr(cell.identity() | {"seed": 0}): cell for cell in cells}.values():
        rehearse(settings, study.catalog(settings))


def _make_room(study: Study, request: StudyRequest, console: Console) -> None:
    """Keep the report that this run would replace by one of other trials."""
    earlier = study.saved_entries()
    ids = {entry["trial_id"] for entry in earlier}
    scored = any("status" not in entry for entry in earlier)
    if (
        scored
        and (ids != set(study.trials) or study.rerun)
        and (study.folder / "results.csv").exists()
    ):
        kept = _shortest(keep_report(study.folder))
        console.print(
            f"This run replaces the study's report. The last one is kept in {kept}.", soft_wrap=True
        )
    if request.space is not None:
        with atomic_path(study.folder / SPACE_FILE) as path:
            path.write_text(yaml.safe_dump({"name": study.name, **request.space}, sort_keys=False))


def _preparation(study: Study) -> str:
    device = "cuda" if has_gpu() else "cpu"
    jobs = [
        job
        for trial in study.having("waiting")
        for where in ["cpu" if trial.settings.device == "cpu" else device]
        for stage in preparation(trial.settings, trial.catalog, study.out / "cache", where)
        for job in stage
    ]
    jobs = [job for job in {job.key: job for job in jobs}.values() if not job.done]
    return preparation_cost(jobs).describe(bytes_text) if jobs else "No data are left to prepare."


def _run_trials(
    study: Study,
    plan: SearchPlan | None,
    address: str | None,
    tracker: Tracker,
    stop: Stop,
    console: Console,
) -> int:
    """Run the trials that have no result, if there are any, and return how many ran at once."""
    search: Search | None = None
    if plan:
        from unrollkit.study import search as _search

        search = _search.Search(study, plan)
    with Display(study, console, lambda: search.remaining if search else 0) as display:
        if study.having("waiting") or (search and search.propose()):
            from unrollkit.study.ray.cluster import run_on_ray

            try:
                with contextlib.suppress(Interrupted):
                    run_on_ray(study, search, address, stop, display, on_start=tracker.start)
            finally:
                for trial in study.having("running"):
                    trial.status = "waiting"
    if search and search.exhausted:
        display.say(f"The search ends at {len(search.proposed)} trials: it has had every cell.")
    return display.workers


def _timing(study: Study, started: float, workers: int) -> dict[str, float]:
    busy = 0.0
    for trial in study.trials.values():
        if trial.record and "ended" in trial.worker:
            spent = (
                trial.record.metrics.get(f"{part}_seconds", 0) for part in ("train", "evaluate")
            )
            # The record of a resumed trial counts its earlier runs too.
            busy += min(sum(spent), trial.worker["ended"] - trial.worker["started"])
    return {"wall_seconds": time.time() - started, "workers": workers, "busy_seconds": busy}


def _report(study: Study, console: Console) -> list[Path]:
    from unrollkit.study.report.build import build_report, print_table

    files = build_report(study.folder)
    print_table(study.folder, console)
    return files


def _introduce(study: Study, plan: SearchPlan | None, more: str, console: Console) -> None:
    total = len(study.trials)
    if plan:
        proposed = sum(trial.point is not None for trial in study.trials.values())
        total += max(0, plan.trials - proposed)
    done = len(study.having("done"))
    lines = [f"{study.name} on {study.preset}: {total} trials, {done} already done. {more}".strip()]
    if total > len(study.trials):
        lines.append(f"Optuna has yet to propose {total - len(study.trials)} of them.")
    if stale := sum(bool(t.record and t.record.from_other_code) for t in study.having("done")):
        lines.append(
            f"{stale} of those came from another version of unrollkit. --rerun renews all trials."
        )
    console.print("\n".join(lines), soft_wrap=True)


def _trial_list(study: Study) -> Table:
    table = Table(box=None, pad_edge=False)
    table.add_column("trial", no_wrap=True)
    table.add_column("cell", overflow="fold")
    table.add_column("state")
    for trial in study.trials.values():
        state = trial.status
        if not trial.ended:
            earlier = Record.load(trial.folder)
            state = "to resume" if any(trial.folder.glob("checkpoint*.pt")) else "to run"
            if earlier:
                state = f"to run again ({earlier.status})"
        table.add_row(trial.id, Text(study.title(trial)), state)
    return table


def _closing_lines(
    study: Study, request: StudyRequest, files: list[Path], tracker: Tracker, stop: Stop
) -> list[str]:
    lines = [f"Wrote {_shortest(file)}" for file in files]
    if tracker.error:
        lines.append(
            f"MLflow is incomplete: {tracker.error}\n"
            "No result is lost. The same command fills it in."
        )
    elif not request.tracking_uri:
        lines.append(f"Browse the runs: unrollkit ui --out {shlex.quote(_shortest(study.out))}")
    lines += [
        f"Failed: {study.title(trial)} ({trial.id}): {trial.record.reason}"
        for trial in study.having("failed")
        if trial.record
    ]
    if stop:
        lines.append(f"{stop.reason}. To go on: {shlex.join(study.command)}")
    return lines


def _shortest(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
