"""Brings MLflow's runs up to date with a study. Every write can be repeated without harm."""

from __future__ import annotations

import math
import shlex
import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from unrollkit.files import digest
from unrollkit.study.report.slices import slice_pictures
from unrollkit.study.state import Study
from unrollkit.study.tracking.store import creation_lock, experiment, study_run
from unrollkit.study.trials import Trial
from unrollkit.training.identity import attempts
from unrollkit.training.record import FIGURES, MODEL_FILE, SLICES_FILE, Record

_RUN_STATUS = {"done": "FINISHED", "out_of_memory": "FINISHED", "failed": "FAILED"}


class Runs:
    """The study's parent run, and a child for each trial, found again by its trial id."""

    def __init__(self, client: MlflowClient, study: Study) -> None:
        self._client, self._study = client, study
        self._key = study.folder.name
        self._logged: dict[str, set[tuple[str, int]]] = {}
        with creation_lock(study.out):
            self._experiment = experiment(client, study.out)
            self._parent = study.mlflow_run_id = study_run(client, self._experiment, self._key)
        # This process holds the study's lock, so whatever is left running was killed.
        for run in self._find(f"tags.run_by = '{self._key}' and attributes.status = 'RUNNING'"):
            client.set_terminated(run.info.run_id, "KILLED")
        client.update_run(self._parent, "RUNNING")
        tags = {
            "study": study.name,
            "preset": study.preset,
            "command": shlex.join(study.command),
            "mlflow.note.content": study.description,
        }
        client.log_batch(self._parent, tags=_tags(tags))

    def send(self, trial: Trial) -> None:
        """Send what the trial's run lacks."""
        client, status, record = self._client, trial.status, trial.record
        run = self._run_of(trial)
        run_id = trial.mlflow_run_id = run.info.run_id
        tags: dict[str, Any] = {f"in_study.{self._key}": "true"}
        result = digest(asdict(record)) if record else ""
        if record and run.data.tags.get("result") == result and run.info.status != "RUNNING":
            client.log_batch(run_id, tags=_tags(tags))
            return

        tags |= {"status": "interrupted" if status == "waiting" else status, "run_by": self._key}
        tags |= {f"worker.{k}": trial.worker[k] for k in ("host", "gpus") if k in trial.worker}
        values = {
            **trial.settings.shown(),
            **trial.settings.identity(),
            "dims": trial.settings.dims,
        }
        params = [Param(k, str(v)) for k, v in values.items() if k not in run.data.params]
        metrics = self._new_points(run, trial)
        if record:
            tags |= _facts(record)
            metrics += _new_scores(run, record, values.get("steps", 0))
        tags = {name: value for name, value in tags.items() if value or name in run.data.tags}
        client.log_batch(run_id, metrics=metrics, params=params, tags=_tags(tags))
        self._logged[run_id] |= {(metric.key, metric.step) for metric in metrics}

        if status == "running":
            if run.info.status != "RUNNING":
                client.update_run(run_id, "RUNNING")
            return
        if status == "done":
            self._send_files(run_id, trial.folder)
        client.set_terminated(run_id, _RUN_STATUS.get(status, "KILLED"))
        # Last of all, so that a run that was cut short is filled in next time.
        client.set_tag(run_id, "result", result)

    def finish(self, files: Sequence[Path], status: str) -> None:
        for file in files:
            self._client.log_artifact(self._parent, str(file))
        self._client.set_terminated(self._parent, status)

    def _find(self, condition: str) -> list[Run]:
        return self._client.search_runs([self._experiment], condition)

    def _run_of(self, trial: Trial) -> Run:
        with creation_lock(self._study.out):
            attempt = str(attempts(trial.folder))
            for run in self._find(f"tags.trial_id = '{trial.id}'"):
                if run.data.tags.get("attempt", "0") == attempt:
                    return run
                # MLflow cannot remove a curve's points, so a trial that is rerun gets a new run.
                self._client.delete_run(run.info.run_id)
            started = trial.worker.get("started", time.time())
            return self._client.create_run(
                self._experiment,
                start_time=int(started * 1000),
                run_name=self._study.title(trial),
                tags={
                    "trial_id": trial.id,
                    "attempt": attempt,
                    "mlflow.parentRunId": self._parent,
                    "run_by": self._key,
                },
            )

    def _new_points(self, run: Run, trial: Trial) -> list[Metric]:
        """The points of the curve that the run lacks. MLflow would keep a step logged twice."""
        run_id = run.info.run_id
        if run_id not in self._logged or run.data.tags.get("run_by") != self._key:
            self._logged[run_id] = {
                (name, metric.step)
                for name in run.data.metrics
                for metric in self._client.get_metric_history(run_id, name)
            }
        return [
            _metric(name, value, step)
            for point in trial.curve
            for step in [int(point["step"])]
            for name, value in point.items()
            if name != "step" and math.isfinite(value) and (name, step) not in self._logged[run_id]
        ]

    def _send_files(self, run_id: str, folder: Path) -> None:
        if (folder / MODEL_FILE).is_file():
            self._client.log_artifact(run_id, str(folder / MODEL_FILE))
        if (folder / SLICES_FILE).is_file():
            for name, picture in slice_pictures(folder).items():
                self._client.log_image(run_id, picture, artifact_file=f"slices/{name}.png")


def _new_scores(run: Run, record: Record, steps: int) -> list[Metric]:
    scores = {name: getattr(record, name) for name in FIGURES} | record.metrics
    return [
        _metric(name, value, steps if name == "val_psnr" else 0)
        for name, value in scores.items()
        if value is not None
        and math.isfinite(value)
        # Before the result, an equal `val_psnr` is only a point of the curve.
        and (run.data.metrics.get(name) != value or "psnr" not in run.data.metrics)
    ]


def _facts(record: Record) -> dict[str, Any]:
    return {
        "reason": record.reason,
        "memory_kind": record.memory_kind or "",
        "protocol": record.protocol,
        "notes": " ".join(record.notes),
        "data_fingerprint": record.data_fingerprint,
        **{f"split.{part}": ", ".join(names) for part, names in record.split.items()},
        **{f"hardware.{name}": value for name, value in record.hardware.items()},
        **{f"version.{name}": value for name, value in record.versions.items()},
    }


def _metric(name: str, value: float, step: int) -> Metric:
    return Metric(name, float(value), int(time.time() * 1000), step)


def _tags(values: dict[str, Any]) -> list[RunTag]:
    return [RunTag(name, str(value)[:5000]) for name, value in values.items()]
