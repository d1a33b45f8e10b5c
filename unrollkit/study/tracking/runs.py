"""Brings MLflow's runs up to date with a study. Every write can be repeated without harm."""

import json
import math
import time
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from unrollkit.files import digest, shareable
from unrollkit.study.report import words
from unrollkit.study.report.results import load_results
from unrollkit.study.report.slices import draw_slices, load_slices, scan_name
from unrollkit.study.state import Study
from unrollkit.study.tracking import contents
from unrollkit.study.tracking.store import creation_lock, experiment, local_uri, study_run
from unrollkit.study.tracking.views import save_view, view_address
from unrollkit.study.trials import Trial
from unrollkit.training.identity import attempts
from unrollkit.training.record import MODEL_FILE, RESULT_FILE, Record

_RUN_STATUS = {"done": "FINISHED", "out_of_memory": "FINISHED", "failed": "FAILED"}
_MARK = "✓ "


class Runs:
    """The study's parent run, and a child for each trial, found again by its trial id."""

    def __init__(self, client: MlflowClient, study: Study) -> None:
        self.client, self._study = client, study
        self._key, self._local = study.folder.name, client.tracking_uri == local_uri(study.out)
        self._usual = study.base.resolve({}, []).flat()
        self._logged: dict[str, set[tuple[str, int]]] = {}
        with creation_lock(study.out):
            self._experiment = experiment(client, study.out)
            self.parent = study.mlflow_run_id = study_run(client, self._experiment, self._key)
        # This process holds the study's lock, so whatever is left running was killed.
        for run in self._find(f"tags.run_by = '{self._key}' and attributes.status = 'RUNNING'"):
            client.set_terminated(run.info.run_id, "KILLED")
        client.update_run(self.parent, "RUNNING")
        self._table = f"[The study's table]({view_address(self._experiment, self._key)})"
        tags = {
            "study": study.name,
            "preset": study.preset,
            "axes": " ".join(study.axes),
            "command": words.command_text(study.command),
            "mlflow.note.content": f"{study.description}\n\nThis run stands for the study "
            f"`{self._key}`. Its report is under Artifacts. {self._table} has the scores.",
        }
        client.log_batch(self.parent, tags=_tags(tags))

    def send(self, trial: Trial) -> None:
        """Send what the trial's run lacks."""
        client, status, record = self.client, trial.status, trial.record
        run = self._run_of(trial)
        run_id = trial.mlflow_run_id = run.info.run_id
        tags: dict[str, Any] = {f"in_study.{self._key}": "true"}
        external = trial.catalog.external_key
        result = digest([asdict(record), external]) if record else ""
        chosen = contents.parameters(trial.settings, self._study.axes, self._usual)
        params = [Param(k, v) for k, v in chosen.items() if k not in run.data.params]
        if record and run.data.tags.get("result") == result and run.info.status != "RUNNING":
            client.log_batch(run_id, params=params, tags=_tags(tags))
            return

        tags |= {"status": "interrupted" if status == "waiting" else status, "run_by": self._key}
        metrics = self._new_points(run, trial)
        text = contents.description(trial, run_id, self._local)
        tags["mlflow.note.content"] = "\n\n".join([f"← {self._table}", *text])
        if record:
            tags |= contents.facts(record, external)
            metrics += _new_scores(run, trial, record)
        tags = {name: value for name, value in tags.items() if value or name in run.data.tags}
        client.log_batch(run_id, metrics=metrics, params=params, tags=_tags(tags))
        self._logged[run_id] |= {(metric.key, metric.step) for metric in metrics}

        if status == "running":
            client.update_run(run_id, "RUNNING")
            return
        ended = round(1000 * _period(trial)[1])
        client.set_terminated(run_id, _RUN_STATUS.get(status, "KILLED"), ended)
        # Last of all, so that a run that was cut short is filled in next time.
        client.set_tag(run_id, "result", result)

    def upload(self, trial: Trial) -> None:
        """Send a finished trial's files. If one fails, the others are still sent."""
        client, run_id, record = self.client, trial.mlflow_run_id, trial.record
        assert run_id is not None and record is not None
        version = digest(asdict(record))
        if client.get_run(run_id).data.tags.get("files") == version:
            return
        stored = shareable(json.loads((trial.folder / RESULT_FILE).read_bytes()))
        with ExitStack() as uploads:  # It makes every call, the last first, and only then raises.
            if (model := trial.folder / MODEL_FILE).is_file():
                uploads.callback(client.log_artifact, run_id, str(model))
            uploads.callback(client.log_dict, run_id, stored, RESULT_FILE)
            if slices := load_slices(trial.folder):
                title = f"{self._study.title(trial)}: {scan_name(record.scores)}"
                figure = draw_slices({"Reconstruction": slices}, title)
                uploads.callback(client.log_figure, run_id, figure, "slices/centre.png")
        client.set_tag(run_id, "files", version)

    def follow_report(self) -> None:
        """Give the study's runs the report's names, and mark those that any study chooses."""
        results = load_results(self._study.folder)
        names, done = contents.run_names(results), results.trials.query("status == 'done'")
        chosen = set(done.trial_id[done.row.isin(results.rows.query("chosen").index)])
        for run in self._find(f"tags.`in_study.{self._key}` = 'true'"):
            trial_id = run.data.tags["trial_id"]
            studies = set(run.data.tags.get("chosen_by", "").split(", ")) - {"", self._key}
            studies |= {self._key} if trial_id in chosen else set()
            name = names.get(trial_id, run.info.run_name.removeprefix(_MARK))
            name = _MARK * bool(studies) + name
            tags = {"chosen_by": ", ".join(sorted(studies)), "mlflow.runName": name}
            self.client.log_batch(run.info.run_id, tags=_tags(tags))
        save_view(self.client, self.client.get_run(self.parent))

    def _find(self, condition: str) -> list[Run]:
        return self.client.search_runs([self._experiment], condition)

    def _run_of(self, trial: Trial) -> Run:
        with creation_lock(self._study.out):
            attempt = str(attempts(trial.folder))
            for run in self._find(f"tags.trial_id = '{trial.id}'"):
                if run.data.tags.get("attempt", "0") == attempt:
                    return run
                # MLflow cannot remove a curve's points, so a trial that is rerun gets a new run.
                self.client.delete_run(run.info.run_id)
            tags = {"trial_id": trial.id, "attempt": attempt, "run_by": self._key}
            tags["mlflow.parentRunId"] = self.parent
            began, name = round(1000 * _period(trial)[0]), words.plain(self._study.title(trial))
            return self.client.create_run(self._experiment, began, tags, name)

    def _new_points(self, run: Run, trial: Trial) -> list[Metric]:
        """The points of the curve that the run lacks. MLflow would keep a step logged twice."""
        run_id = run.info.run_id
        if run_id not in self._logged or run.data.tags.get("run_by") != self._key:
            self._logged[run_id] = {
                (name, metric.step)
                for name in run.data.metrics
                for metric in self.client.get_metric_history(run_id, name)
            }
        return [
            _metric(name, value, step, when)
            for point, when in zip(trial.curve, _times(trial), strict=False)
            for step in [int(point["step"])]
            for name, value in point.items()
            if name not in ("step", "lr")
            and math.isfinite(value)
            and (name, step) not in self._logged[run_id]
        ]


def _times(trial: Trial) -> list[float]:
    """When each point of the curve was reached. An older record has only its file's time."""
    if not (trial.record and trial.record.curve):
        return list(trial.progress.times) if trial.progress else []
    path = trial.folder / RESULT_FILE
    ended = path.stat().st_mtime if path.is_file() else time.time()
    return trial.record.times or [ended] * len(trial.record.curve)


def _period(trial: Trial) -> tuple[float, float]:
    """When the trial began and ended, also if it is logged long afterwards."""
    times, now = _times(trial), time.time()
    scoring = trial.record.metrics.get("evaluate_seconds", 0) if trial.record else 0
    ended = times[-1] + scoring if times and trial.record else trial.worker.get("ended", now)
    return min([trial.worker.get("started", ended - scoring), *times]), ended


def _new_scores(run: Run, trial: Trial, record: Record) -> list[Metric]:
    steps, ended = record.settings.get("steps", 0), _period(trial)[1]
    # Of several values at one step MLflow shows the latest, which must be this external set's.
    times = {"external_psnr": time.time()}
    return [
        _metric(name, value, steps * (name == "val_psnr"), times.get(name, ended))
        for name, value in contents.scores(record, trial.catalog.external_key).items()
        if value is not None
        and math.isfinite(value)
        # Before the result, an equal `val_psnr` is only a point of the curve.
        and (run.data.metrics.get(name) != value or "psnr" not in run.data.metrics)
    ]


def _metric(name: str, value: float, step: int, when: float) -> Metric:
    return Metric(name, float(value), round(1000 * when), step)


def _tags(values: dict[str, Any]) -> list[RunTag]:
    texts = {name: words.without_folders(str(value)) for name, value in values.items()}
    return [RunTag(name, words.cut(text, 5000)) for name, text in texts.items()]
