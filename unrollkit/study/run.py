"""Runs a study from its request to its report."""

import contextlib
import shlex
import time
from collections import Counter
from pathlib import Path

from rich.console import Console

from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.stored.studies import refuse_mixing, saved_study
from unrollkit.study.folder import check_own, claimed, keep_report
from unrollkit.study.plan import SearchPlan, plan_study
from unrollkit.study.preview import preview
from unrollkit.study.progress import Display, say
from unrollkit.study.ray.session import ray_session
from unrollkit.study.request import StudyRequest
from unrollkit.study.signals import Stop, stop_on_signals
from unrollkit.study.standalone import keep_inputs
from unrollkit.study.state import Study
from unrollkit.study.tracking.tracker import Tracker
from unrollkit.study.workload import groups_to_run, skip_what_cannot_fit, skip_what_is_not_installed
from unrollkit.training.gpus import capacity, has_gpu
from unrollkit.training.preflight import rehearse
from unrollkit.training.record import INVERSE_CRIME, MODEL_FILE


def execute(request: StudyRequest) -> tuple[Study, int]:
    """Run what is left of the study and report on it.

    The status is 0, 1 if there are `failures`, or 128 plus the number of a signal that stopped it.
    """
    started = time.time()
    study, plan = plan_study(request)
    groups = groups_to_run(study, plan)
    for group in groups:
        rehearse(group.settings, group.catalog)
    here = bool(groups) and not request.joins_cluster  # A cluster's nodes are asked later.
    if here and groups[0].settings.device != "cpu" and has_gpu():
        study.device = "cuda"
    check_own(study.folder)
    _introduce(study)
    study.versions = study.versions_once_run()
    try:
        if not request.mix_versions:
            refuse_mixing(study.versions, study.earlier)
    except UnrollkitError as error:
        if not request.dry_run:
            raise
        say(f"The study will not start. {error}")
    if request.dry_run:
        preview(study, groups)
        return study, 0
    if here and "cuda" in (study.device, groups[0].settings.device):
        from unrollkit.training.device import choose_device

        study.device = choose_device(groups[0].settings.device)  # Stops at a GPU it cannot use.
    skip_what_is_not_installed(study, groups)
    if here:
        skip_what_cannot_fit(study, groups, capacity(study.device))
    return study, _run(study, plan, started)


def _run(study: Study, plan: SearchPlan | None, started: float) -> int:
    with claimed(study.folder), stop_on_signals() as stop:
        tracker = Tracker(study, study.request.tracking_uri)
        try:
            _make_room(study)
            study.command = keep_inputs(study.request, study.folder)
            study.save()
            with Display(study) as display, contextlib.suppress(Interrupted):
                _run_trials(study, plan, tracker, stop, display)
            tracker.flush()
            busy = sum(trial.busy_seconds for trial in study.trials.values())
            study.timing |= {"wall_seconds": time.time() - started, "busy_seconds": busy}
            study.save()
            from unrollkit.study.report.build import build_report, print_table

            files = build_report(study.folder)
            print_table(study.folder, Console(highlight=False, markup=False, emoji=False))
        except BaseException as error:
            for trial in study.trials.values():
                trial.release()
            tracker.flush()
            tracker.finish([], "FAILED" if isinstance(error, Exception) else "KILLED")
            if isinstance(error, OSError):
                raise UnrollkitError(
                    f"Cannot write to {study.out}: {error}. Finished trials are kept; "
                    "put that right and run the same command again."
                ) from error
            raise
        failed = failures(study)
        tracker.finish(files, "KILLED" if stop else "FAILED" if failed else "FINISHED")
    for file in files:
        say(f"Wrote {_shortest(file)}")
    if tracker.error:
        say(f"MLflow is incomplete: {tracker.error}")
        say("No result is lost. The same command fills it in.")
    elif not study.request.tracking_uri:
        say(f"Browse the runs: unrollkit ui --out {shlex.quote(_shortest(study.out))}")
    for line in failed:
        say(line)
    if stop:
        folder = shlex.quote(_shortest(study.folder))
        say(f"{stop.reason}. To go on: cd {folder} && {shlex.join(study.command)}")
    return stop.exit_code or int(bool(failed))


def failures(study: Study) -> list[str]:
    """What keeps a study that has run to its end from being a success, as sentences."""
    trials, lines = list(study.trials.values()), []
    for trial in trials:
        if trial.record and trial.status == "failed":
            lines.append(f"Failed: {study.title(trial)} ({trial.id}): {trial.record.reason}")
        elif error := trial.external_error:
            lines.append(f"No external scores for {study.title(trial)} ({trial.id}): {error}")
    trained = [trial for trial in trials if trial.settings.trains]
    if all(trial.ended and trial.status != "done" for trial in trained or trials):
        counts = Counter(trial.status for trial in trained or trials)
        ends = ", ".join(f"{count} {status}" for status, count in counts.items())
        lines.append(f"No trial {'that trains a network ' * bool(trained)}has finished: {ends}.")
    return lines


def _make_room(study: Study) -> None:
    """Keep the report that this run would replace by one of other trials, or of fewer scores."""
    earlier = saved_study(study.folder).get("trials", [])  # As it is now that the lock is held.
    scored = {(e["trial_id"], e.get("external_key")) for e in earlier if "status" not in e}
    done = {(t.id, key) for t in study.having("done") for key in (None, t.catalog.external_key)}
    same = scored <= done and {entry["trial_id"] for entry in earlier} == set(study.trials)
    if not same and (scored or not earlier) and (study.folder / "results.csv").exists():
        kept = _shortest(keep_report(study.folder))
        say(f"This run replaces the study's report. The last one is kept in {kept}.")


def _run_trials(
    study: Study, plan: SearchPlan | None, tracker: Tracker, stop: Stop, display: Display
) -> None:
    """Run the trials that have no result, if there are any."""
    search, request = None, study.request
    if plan:
        from unrollkit.study.search import Search

        search = Search(study, plan)
        if not study.queued():
            search.propose()
    if not (queued := study.queued()):
        return
    if search:  # It finds trials while Ray runs, when the cluster cannot be joined to ask.
        study.hardware(queued[0].settings.device)
    say(f"Joining Ray at {request.address}." if request.joins_cluster else "Starting Ray.")
    with ray_session(request.address):
        stop.listen()
        tracker.start()  # Only now: Ray forks as it starts, which is unsafe beside other threads.
        from unrollkit.study.ray.cluster import run_on_ray

        run_on_ray(study, search, stop, display)


def _introduce(study: Study) -> None:
    done = len(study.having("done"))
    say(f"{study.name} on {study.preset}: {study.size} trials, {done} already done.")
    for trial in study.trials.values():
        if trial.damaged:
            say(f"{trial.folder / MODEL_FILE} is cut short, so its trial runs again.")
    for note in study.notes:
        say(note)
    if any(trial.catalog.inverse_crime(trial.settings) for trial in study.trials.values()):
        say(INVERSE_CRIME)


def _shortest(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
