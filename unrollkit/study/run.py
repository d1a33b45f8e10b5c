"""Runs a study from its request to its report."""

import contextlib
import shlex
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from rich.console import Console

from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.study.folder import check_own, claimed, keep_report
from unrollkit.study.plan import SearchPlan, plan_study
from unrollkit.study.preview import preview
from unrollkit.study.progress import Display
from unrollkit.study.request import StudyRequest
from unrollkit.study.signals import Stop, stop_on_signals
from unrollkit.study.standalone import keep_inputs
from unrollkit.study.state import Study
from unrollkit.study.tracking.tracker import Tracker
from unrollkit.study.versions import refuse_mixing, versions_in
from unrollkit.study.workload import (
    Group,
    groups_to_run,
    skip_what_cannot_fit,
    skip_what_is_not_installed,
)
from unrollkit.training.gpus import capacity, has_gpu
from unrollkit.training.preflight import rehearse
from unrollkit.training.record import INVERSE_CRIME, MODEL_FILE


def execute(request: StudyRequest) -> tuple[Study, int]:
    """Run what is left of the study and report on it.

    The status is 0, 1 if there are `failures`, or 128 plus the number of a signal that stopped it.
    """
    started = time.time()
    console = Console(highlight=False, markup=False, emoji=False)
    study, plan = plan_study(request)
    if study.kept_space:
        request = replace(request, study=str(study.kept_space), preset=study.preset)
    groups = groups_to_run(study, plan)
    for group in groups:
        rehearse(group.settings, group.catalog)
    if groups and not request.joins_cluster and groups[0].settings.device != "cpu" and has_gpu():
        study.device = "cuda"
    check_own(study.folder)
    _introduce(study, console)
    study.versions = versions_in(study)
    try:
        if not request.mix_versions:
            refuse_mixing(study.versions, study.saved())
    except UnrollkitError as error:
        if not request.dry_run:
            raise
        console.print(f"The study will not start. {error}", soft_wrap=True)
    if request.dry_run:
        preview(study, groups, request, console)
        return study, 0
    _preflight(study, groups, request)
    for trial in study.having("skipped"):
        reason = trial.record.reason if trial.record else ""
        console.print(f"Skipping {study.title(trial)}. {reason}", soft_wrap=True)

    with claimed(study.folder), stop_on_signals() as stop:
        tracker, resume = Tracker(study, request.tracking_uri), shlex.join(study.command)
        try:
            _make_room(study, console)
            study.command = keep_inputs(request, study.folder)
            study.save()
            workers = _run_trials(study, plan, request, tracker, stop, console)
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
        failed = [] if stop else failures(study)
        tracker.finish(files, "KILLED" if stop else "FAILED" if failed else "FINISHED")
    for line in _closing_lines(study, request, files, tracker):
        console.print(line, soft_wrap=True)
    if stop:
        console.print(f"{stop.reason}. To go on: {resume}", soft_wrap=True)
    return study, stop.exit_code or int(bool(failed))


def failures(study: Study) -> list[str]:
    """What keeps a study that has run to its end from being a success, as sentences."""
    trials = list(study.trials.values())
    lines = [
        f"Failed: {study.title(trial)} ({trial.id}): {trial.record.reason}"
        for trial in study.having("failed")
        if trial.record
    ]
    lines += [
        f"No external scores for {study.title(trial)} ({trial.id}): {trial.external_error}"
        for trial in trials
        if trial.external_error
    ]
    trained = [trial for trial in trials if trial.settings.trains]
    if all(trial.ended and trial.status != "done" for trial in trained or trials):
        counts = Counter(trial.status for trial in trained or trials)
        ends = ", ".join(f"{count} {status}" for status, count in counts.items())
        lines.append(f"No trial {'that trains a network ' * bool(trained)}has finished: {ends}.")
    return lines


def _preflight(study: Study, groups: list[Group], request: StudyRequest) -> None:
    """What can be refused or skipped before Ray starts. A cluster's nodes are asked later."""
    if groups and not request.joins_cluster and "cuda" in (study.device, groups[0].settings.device):
        from unrollkit.training.device import choose_device

        study.device = choose_device(groups[0].settings.device)  # Stops at a GPU it cannot use.
    skip_what_is_not_installed(study, groups)
    if groups and not request.joins_cluster:
        skip_what_cannot_fit(study, groups, capacity(study.device))


def _make_room(study: Study, console: Console) -> None:
    """Keep the report that this run would replace by one of other trials, or of fewer scores."""
    earlier = study.saved_entries()
    scored = {(e["trial_id"], e.get("external_key")) for e in earlier if "status" not in e}
    done = {(t.id, key) for t in study.having("done") for key in (None, t.catalog.external_key)}
    same = scored <= done and {entry["trial_id"] for entry in earlier} == set(study.trials)
    if not same and (scored or not earlier) and (study.folder / "results.csv").exists():
        kept = _shortest(keep_report(study.folder))
        console.print(
            f"This run replaces the study's report. The last one is kept in {kept}.", soft_wrap=True
        )


def _run_trials(
    study: Study,
    plan: SearchPlan | None,
    request: StudyRequest,
    tracker: Tracker,
    stop: Stop,
    console: Console,
) -> int:
    """Run the trials that have no result, if there are any, and return how many ran at once."""
    search = None
    if plan:
        from unrollkit.study.search import Search

        search = Search(study, plan)
    with Display(study, console) as display:
        if search and not study.queued():
            search.propose()
        if study.queued():
            from unrollkit.study.ray.cluster import run_on_ray

            try:
                with contextlib.suppress(Interrupted):
                    run_on_ray(study, search, request, stop, display, on_start=tracker.start)
            finally:
                for trial in study.trials.values():
                    trial.release()
    if search and search.exhausted:
        display.say(f"The search ends at {len(search.proposed)} trials: it has had every cell.")
    return display.workers


def _timing(study: Study, started: float, workers: int) -> dict[str, float]:
    busy = 0.0
    for trial in study.trials.values():
        if trial.record and "ended" in trial.worker:
            metrics = trial.record.metrics
            spent = metrics.get("train_seconds", 0) + metrics.get("evaluate_seconds", 0)
            # The record of a resumed trial counts its earlier runs too.
            busy += min(spent, trial.worker["ended"] - trial.worker["started"])
    return {"wall_seconds": time.time() - started, "workers": workers, "busy_seconds": busy}


def _report(study: Study, console: Console) -> list[Path]:
    from unrollkit.study.report.build import build_report, print_table

    files = build_report(study.folder)
    print_table(study.folder, console)
    return files


def _introduce(study: Study, console: Console) -> None:
    counts = f"{study.size} trials, {len(study.having('done'))} already done"
    lines = [f"{study.name} on {study.preset}: {counts}."]
    if study.unproposed():
        lines.append(f"Optuna has yet to propose {study.unproposed()} of them.")
    if stale := sum(bool(t.record and t.record.from_other_code) for t in study.having("done")):
        lines.append(
            f"{stale} of those came from another version of unrollkit, wholly or in part. "
            "--rerun renews all trials."
        )
    if scoring := sum(trial.ended for trial in study.queued()):
        lines.append(f"{scoring} of those are only scored on the external set, with no training.")
    for trial in study.trials.values():
        if trial.damaged:
            lines.append(f"{trial.folder / MODEL_FILE} is cut short, so its trial runs again.")
    lines += study.notes
    if any(trial.catalog.inverse_crime(trial.settings) for trial in study.trials.values()):
        lines.append(INVERSE_CRIME)
    console.print("\n".join(lines), soft_wrap=True)


def _closing_lines(
    study: Study, request: StudyRequest, files: list[Path], tracker: Tracker
) -> list[str]:
    lines = [f"Wrote {_shortest(file)}" for file in files]
    if tracker.error:
        lines.append(
            f"MLflow is incomplete: {tracker.error}\n"
            "No result is lost. The same command fills it in."
        )
    elif not request.tracking_uri:
        lines.append(f"Browse the runs: unrollkit ui --out {shlex.quote(_shortest(study.out))}")
    return lines + failures(study)


def _shortest(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
