"""Fetches the model of an MLflow run."""

import re
import tempfile
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.study.tracking.store import DATABASE, connect
from unrollkit.training.record import MODEL_FILE


def download_model(uri: str, out: str | Path, tracking_uri: str | None) -> Path:
    """Copy the model of `runs:/RUN_ID` into the cache under `out`, and return its path."""
    match = re.fullmatch(rf"runs:/+([0-9a-f]{{32}})(?:/(?:{re.escape(MODEL_FILE)})?)?", uri)
    if not match:
        raise UnrollkitError(
            f"{uri!r} names no MLflow run. Write runs:/ID, with an mlflow_run_id from results.csv."
        )
    run_id, out = match[1], Path(out).expanduser().resolve()
    if not tracking_uri and not (out / DATABASE).is_file():
        raise UnrollkitError(f"{out} has no {DATABASE}. Give the study's --out or --tracking-uri.")
    client = connect(out, tracking_uri)
    from mlflow.exceptions import MlflowException

    target = out / "cache" / "models" / f"{run_id}.safetensors"
    try:
        if MODEL_FILE not in [file.path for file in client.list_artifacts(run_id)]:
            raise UnrollkitError(
                f"The run {run_id} has no model. Only a finished trial that trains has one."
            )
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            Path(client.download_artifacts(run_id, MODEL_FILE, folder)).replace(target)
    except (MlflowException, OSError) as error:
        raise UnrollkitError(f"Cannot fetch the model of {uri}: {error}") from error
    return target
