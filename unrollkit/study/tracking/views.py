"""A saved view for each study: the table of its trials in MLflow's UI."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

from unrollkit.files import digest

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

_SCORES = ("val_psnr", "psnr", "external_psnr", "memory_mib", "memory_gib")


def view_key(study: str) -> str:
    return digest(study)[:8]


def view_address(experiment: str, study: str) -> str:
    view = f"viewStateShareKey={view_key(study)}"
    return f"#/experiments/{experiment}/runs?workflowType=machine_learning&{view}"


def save_view(client: MlflowClient, study: Run) -> dict[str, Any] | None:
    """The scores and the settings that differ, best first. None if the study has no trials."""
    name, experiment = study.data.tags["study_folder"], study.info.experiment_id
    own = f"tags.`in_study.{name}` = 'true'"  # A filter lists child runs as rows of their own.
    if not (runs := client.search_runs([experiment], own)):
        return None
    columns = [f"metrics.`{key}`" for key in _SCORES if any(key in r.data.metrics for r in runs)]
    networks = [run for run in runs if "patch" in run.data.params]
    for key in dict.fromkeys(["method", "patch", *study.data.tags.get("axes", "").split(), "seed"]):
        if len({run.data.params.get(key) for run in (runs if key == "method" else networks)}) > 1:
            columns.append(f"params.`{key}`")
    widths = {"attributes.`Run Name`": min(400, 60 + 6 * max(len(r.info.run_name) for r in runs))}
    widths |= {column: max(90, 8 * len(column) - 45) for column in columns}
    view = {"searchFilter": own, "orderByKey": "metrics.`val_psnr`", "orderByAsc": False}
    view |= {"selectedColumns": columns, "columnOrder": list(widths), "columnWidths": widths}
    saved = {"name": name, "createdAt": study.info.start_time, "state": json.dumps(view)}
    tag = f"mlflow.sharedViewState.{view_key(name)}"
    client.set_experiment_tag(experiment, tag, json.dumps(saved))
    return view
