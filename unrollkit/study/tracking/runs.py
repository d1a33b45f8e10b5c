"""Brings MLflow's runs up to date with a study. Every write can be repeated without harm."""

import math
import shlex
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from unrollkit.files import digest
from unrollkit.settings.parts import method_traits
from unrollkit.study.report.build import chosen_trial_ids
from unrollkit.study.report.slices import draw_slices, load_slices
from unrollkit.study.report.words import counted, memory_name, sampling_name
from unrollkit.study.state import Study
from unrollkit.study.tracking.store import creation_lock, experiment, local_uri, study_run
from unrollkit.study.trials import Trial
from unrollkit.training.identity import attempts
from unrollkit.training.record import FIGURES, MODEL_FILE, RESULT_FILE, Record

_RUN_STATUS = {"done": "FINISHED", "out_of_memory": "FINISHED", "failed": "FAILED"}
_MARK = "✓ "


class Runs:
    """The study's parent run, and a child for each trial, found again by its trial id."""

    def __init__(self, client: MlflowClient, study: Study) -> None:
        self._client, self._study = client, study
        self._key, self._local = study.folder.name, client.tracking_uri == local_uri(study.out)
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
            "axes": " ".join(study.axes),
            "command": shlex.join(study.command),
            "mlflow.note.content": f"{study.description}\n\nThis run stands for the study "
            f"`{self._key}`. Its report is under Artifacts, and its child runs are the trials.",
        }
        client.log_batch(self._parent, tags=_tags(tags))

    def send(self, trial: Trial) -> None:
        """Send what the trial's run lacks."""
        client, status, record = self._client, trial.status, trial.record
        run = self._run_of(trial)
        run_id = trial.mlflow_run_id = run.info.run_id
        tags: dict[str, Any] = {f"in_study.{self._key}": "true"}
        external = trial.catalog.external_key
        result = digest([asdict(record), external]) if record else ""
        if record and run.data.tags.get("result") == result and run.info.status != "RUNNING":
            client.log_batch(run_id, tags=_tags(tags))
            return

        tags |= {"status": "interrupted" if status == "waiting" else status, "run_by": self._key}
        tags |= {f"worker.{k}": trial.worker[k] for k in ("host", "gpus") if k in trial.worker}
        values = trial.settings.shown() | trial.settings.identity() | {"dims": trial.settings.dims}
        if trial.settings.trains and trial.settings.voxels:  # It is no part of the identity.
            values["voxels"] = trial.settings.voxels
        params = [Param(k, str(v)[:500]) for k, v in values.items() if k not in run.data.params]
        metrics = self._new_points(run, trial)
        tags["mlflow.note.content"] = self._description(trial, run_id)
        if run.data.tags.get("mlflow.parentRunId") == self._parent:
            mark = _MARK if run.data.tags.get("chosen_by") else ""
            tags["mlflow.runName"] = mark + self._name(trial)
        if record:
            tags |= _facts(record, external)
            metrics += _new_scores(run, trial, record)
        tags = {name: value for name, value in tags.items() if value or name in run.data.tags}
        client.log_batch(run_id, metrics=metrics, params=params, tags=_tags(tags))
        self._logged[run_id] |= {(metric.key, metric.step) for metric in metrics}

        if status == "running":
            if run.info.status != "RUNNING":
                client.update_run(run_id, "RUNNING")
            return
        ended = round(1000 * _period(trial)[1])
        client.set_terminated(run_id, _RUN_STATUS.get(status, "KILLED"), ended)
        # Last of all, so that a run that was cut short is filled in next time.
        client.set_tag(run_id, "result", result)

    def upload(self, trial: Trial) -> None:
        """Send a finished trial's files. If one fails, the others are still sent."""
        client, run_id, record = self._client, trial.mlflow_run_id, trial.record
        assert run_id is not None and record is not None
        version = digest(asdict(record))
        if client.get_run(run_id).data.tags.get("files") == version:
            return
        files = filter(Path.is_file, (trial.folder / RESULT_FILE, trial.folder / MODEL_FILE))
        uploads = [partial(client.log_artifact, run_id, str(file)) for file in files]
        if slices := load_slices(trial.folder):
            scans = [f"{s['volume']}, {sampling_name(s['sampling'])}" for s in record.scores]
            title = ": ".join([self._study.title(trial), *scans[:1]])
            figure = draw_slices({"Reconstruction": slices}, title)
            uploads.insert(0, partial(client.log_figure, run_id, figure, "slices/centre.png"))
        errors = []
        for upload in uploads:
            try:
                upload()
            except Exception as error:
                errors.append(error)
        if errors:
            raise errors[0]
        client.set_tag(run_id, "files", version)

    def mark_chosen(self) -> None:
        """Mark the runs that this or another study chooses by validation."""
        chosen = chosen_trial_ids(self._study.folder)
        for run in self._find(f"tags.`in_study.{self._key}` = 'true'"):
            before = set(filter(None, run.data.tags.get("chosen_by", "").split(", ")))
            ours = {self._key} if run.data.tags["trial_id"] in chosen else set()
            if (after := before - {self._key} | ours) != before:
                name = _MARK * bool(after) + run.info.run_name.removeprefix(_MARK)
                tags = {"chosen_by": ", ".join(sorted(after)), "mlflow.runName": name}
                self._client.log_batch(run.info.run_id, tags=_tags(tags))

    def attach(self, file: Path) -> None:
        self._client.log_artifact(self._parent, str(file))

    def end(self, status: str) -> None:
        self._client.set_terminated(self._parent, status)

    def _name(self, trial: Trial) -> str:
        """The start of the trial's id keeps names apart where the UI cuts them short."""
        return f"{trial.id[:4]} {self._study.title(trial)}"

    def _description(self, trial: Trial, run_id: str) -> str:
        """What the run is, its result, and how to load its model, in Markdown."""
        settings, record = trial.settings, trial.record
        method = settings.method
        what = _code(method) if ":" in method else method_traits(method).label
        if settings.trains:
            boxes = "whole volumes" if settings.patch == "full" else f"{settings.patch} patches"
            what += f" network, trained for {settings.steps} steps on {boxes}, seed {settings.seed}"
        lines = [f"{what}. It is a trial of the study {_code(self._key)}."]
        if record and record.status != "done":
            lines.append(f"It ended as `{record.status}`: {_code(record.reason)}")
        elif record:
            lines.append(
                f"Test PSNR (`psnr`) is {record.psnr:.2f} dB on "
                f"{counted(len(record.split['test']), 'volume')}. Validation PSNR (`val_psnr`) is "
                f"{record.val_psnr:.2f} dB; a ✓ marks the runs that a study chooses by it."
            )
            if record.memory_kind:
                lines[-1] += f" `memory_gib` is training's peak {memory_name(record.memory_kind)}."
        if trial.status == "done" and settings.trains:
            own = [k for k in ("network.factory", "start") if ":" in str(settings.flat()[k])]
            names = [key.partition(".")[0] for key in own]
            keywords = "".join(f", {name}=your_{name}" for name in names)
            flags = "".join(f" --{name} FILE.py:NAME" for name in names)
            where = "--runs OUT" if self._local else "--tracking-uri URI"
            lines.append(
                "To use its model, where OUT is the study's `--out` folder:\n\n```\n"
                f'model = uk.load("OUT/trials/{trial.id}/{MODEL_FILE}"{keywords})\n'
                f"unrollkit reconstruct SCAN --out x.nii --model runs:/{run_id} {where}{flags}\n"
                f"unrollkit evaluate runs:/{run_id} {where}\n```"
            )
        return "\n\n".join(lines)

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
            return self._client.create_run(
                self._experiment,
                start_time=round(1000 * _period(trial)[0]),
                run_name=self._name(trial),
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
            _metric(name, value, step, when)
            for point, when in zip(trial.curve, _times(trial), strict=False)
            for step in [int(point["step"])]
            for name, value in point.items()
            if name != "step" and math.isfinite(value) and (name, step) not in self._logged[run_id]
        ]


def _times(trial: Trial) -> list[float]:
    """When each point of the curve was reached. For an older record it is an estimate."""
    record = trial.record
    if not (record and record.curve):
        return list(trial.progress.times) if trial.progress else []
    if record.times:
        return record.times
    path = trial.folder / RESULT_FILE
    ended = path.stat().st_mtime if path.is_file() else time.time()
    last, pace = record.curve[-1]["step"], record.seconds_per_step or 0
    ended -= record.metrics.get("evaluate_seconds", 0)
    return [ended - (last - point["step"]) * pace for point in record.curve]


def _period(trial: Trial) -> tuple[float, float]:
    """When the trial began and ended, also if it is logged long afterwards."""
    times, now = _times(trial), time.time()
    scoring = trial.record.metrics.get("evaluate_seconds", 0) if trial.record else 0
    ended = times[-1] + scoring if times and trial.record else trial.worker.get("ended", now)
    return min([trial.worker.get("started", ended - scoring), *times]), ended


def _new_scores(run: Run, trial: Trial, record: Record) -> list[Metric]:
    scores = {name: getattr(record, name) for name in FIGURES} | record.metrics
    if record.peak_memory_bytes is not None:
        scores["memory_gib"] = record.peak_memory_bytes / 2**30
    external = record.external_figures(trial.catalog.external_key)
    steps, ended = record.settings.get("steps", 0), _period(trial)[1]
    # Of several values at one step MLflow shows the latest, which must be this external set's.
    return [
        _metric(
            name, value, steps * (name == "val_psnr"), time.time() if name in external else ended
        )
        for name, value in (scores | external).items()
        if value is not None
        and math.isfinite(value)
        # Before the result, an equal `val_psnr` is only a point of the curve.
        and (run.data.metrics.get(name) != value or "psnr" not in run.data.metrics)
    ]


def _facts(record: Record, external: str | None) -> dict[str, Any]:
    return {
        **({"external": record.external[external].name} if external in record.external else {}),
        "reason": record.reason,
        "memory_kind": record.memory_kind or "",
        "protocol": record.protocol,
        "notes": " ".join(record.notes),
        "data_fingerprint": record.data_fingerprint,
        **{f"split.{part}": ", ".join(names) for part, names in record.split.items()},
        **{f"hardware.{name}": value for name, value in record.hardware.items()},
        **{f"version.{name}": value for name, value in record.versions.items()},
    }


def _code(text: str) -> str:
    """A user's text, which Markdown must show as it is."""
    return "`{}`".format(" ".join(text.replace("`", "'").split()))


def _metric(name: str, value: float, step: int, when: float) -> Metric:
    return Metric(name, float(value), round(1000 * when), step)


def _tags(values: dict[str, Any]) -> list[RunTag]:
    return [RunTag(name, str(value)[:5000]) for name, value in values.items()]
