"""Where MLflow keeps the runs of one `--out`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from filelock import FileLock

from unrollkit.files import digest
from unrollkit.study.environment import configure_mlflow

if TYPE_CHECKING:
    from mlflow import MlflowClient

DATABASE = "mlflow.db"
ARTIFACTS = "mlflow-artifacts"
EXPERIMENT = "unrollkit"


def local_uri(out: Path) -> str:
    return f"sqlite:///{quote(str(out / DATABASE))}"


def creation_lock(out: Path) -> FileLock:
    """Studies that share `--out` take turns to create the database and their runs."""
    return FileLock(out / ".mlflow.lock")


def connect(out: Path, tracking_uri: str | None) -> MlflowClient:
    configure_mlflow()
    from mlflow import MlflowClient

    return MlflowClient(tracking_uri or local_uri(out))


def find_experiment(client: MlflowClient, out: Path) -> str | None:
    found = client.search_experiments(filter_string=f"tags.out_id = '{_out_id(out)}'")
    return found[0].experiment_id if found else None


def experiment(client: MlflowClient, out: Path) -> str:
    """One experiment for each `--out`, so that a trial has one run whichever studies use it."""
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
        tags={
            "out": str(out),
            "out_id": _out_id(out),
            "mlflow.experimentKind": "custom_model_development",
        },
    )


def study_run(client: MlflowClient, experiment_id: str, folder_name: str) -> str:
    """The id of the run that stands for a study's folder, created if need be."""
    found = client.search_runs([experiment_id], f"tags.study_folder = '{folder_name}'")
    tags = {"study_folder": folder_name}
    run = found[0] if found else client.create_run(experiment_id, run_name=folder_name, tags=tags)
    return run.info.run_id


def _out_id(out: Path) -> str:
    return digest(str(out))[:16]
