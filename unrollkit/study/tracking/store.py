"""Where MLflow keeps the runs of one `--out`, which may be moved or copied."""

from __future__ import annotations

import re
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from filelock import FileLock

from unrollkit.files import atomic_path, digest
from unrollkit.study.environment import configure_mlflow

if TYPE_CHECKING:
    from mlflow import MlflowClient

DATABASE = "mlflow.db"
ARTIFACTS = "mlflow-artifacts"
EXPERIMENT = "unrollkit"
#: Holds the tag `out_id` of the folder's experiment, so that a server finds it after a move.
_ID_FILE = "mlflow.id"


def local_uri(out: Path) -> str:
    return f"sqlite:///{quote(str(out / DATABASE))}"


def creation_lock(out: Path) -> FileLock:
    """Studies that share `--out` take turns to create the database and their runs."""
    return FileLock(out / ".mlflow.lock")


def connect(out: Path, tracking_uri: str | None) -> MlflowClient:
    configure_mlflow()
    from mlflow import MlflowClient

    if not tracking_uri and (out / DATABASE).is_file():
        _follow_move(out)
    return MlflowClient(tracking_uri or local_uri(out))


def _follow_move(out: Path) -> None:
    """Point the database at the artifacts beside it. MLflow stores their full paths for good."""
    here = {"uri": (out / ARTIFACTS).as_uri()}
    moved = """experiment_id IN (
        SELECT experiment_id FROM experiments JOIN experiment_tags USING (experiment_id)
        WHERE key = 'out_id' AND artifact_location != :uri)"""
    # A read-only or damaged database is left for MLflow to read or to refuse.
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(out / DATABASE, 60)) as database,
        database,
    ):
        if database.execute(f"SELECT 1 FROM experiments WHERE {moved}", here).fetchone():
            for change in (
                "runs SET artifact_uri = :uri || '/' || run_uuid || '/artifacts' WHERE",
                "experiments SET artifact_location = :uri WHERE",
            ):
                database.execute(f"UPDATE {change} {moved}", here)


def find_experiment(client: MlflowClient, out: Path) -> str | None:
    found = client.search_experiments(filter_string=f"tags.out_id = '{_out_id(out)}'")
    if not found and client.tracking_uri == local_uri(out):  # Moved before it had an id file.
        found = client.search_experiments(filter_string="tags.out_id != ''")
    return found[0].experiment_id if found else None


def experiment(client: MlflowClient, out: Path) -> str:
    """One experiment for each `--out`, so that a trial has one run whichever studies use it."""
    if not (out / _ID_FILE).is_file():
        with atomic_path(out / _ID_FILE) as path:
            path.write_text(_out_id(out))
    if found := find_experiment(client, out):
        return found
    name, copy = EXPERIMENT, 1
    while client.get_experiment_by_name(name):
        copy += 1
        name = f"{EXPERIMENT}-{copy}"
    # A server places artifacts itself. A database would put them in the working directory.
    served = client.tracking_uri.startswith(("http", "databricks"))
    return client.create_experiment(
        name,
        artifact_location=None if served else (out / ARTIFACTS).as_uri(),
        tags={"out_id": _out_id(out), "mlflow.experimentKind": "custom_model_development"},
    )


def study_run(client: MlflowClient, experiment_id: str, folder_name: str) -> str:
    """The id of the run that stands for a study's folder, created if need be."""
    found = client.search_runs([experiment_id], f"tags.study_folder = '{folder_name}'")
    tags = {"study_folder": folder_name}
    run = found[0] if found else client.create_run(experiment_id, run_name=folder_name, tags=tags)
    return run.info.run_id


def _out_id(out: Path) -> str:
    stored = (out / _ID_FILE).read_text().strip() if (out / _ID_FILE).is_file() else ""
    return stored if re.fullmatch("[0-9a-f]{16}", stored) else digest(str(out))[:16]
