"""Fetches the files of the MLflow run that `runs:/ID` names."""

import re
import tempfile
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.study.tracking.store import DATABASE, connect
from unrollkit.training.record import MODEL_FILE, RESULT_FILE


def download_model(uri: str, out: str | Path, tracking_uri: str | None) -> Path:
    """Copy the run's model into the cache under `out`, and return its path."""
    folder, _ = _download(uri, Path(out).expanduser().resolve(), tracking_uri)
    if not (folder / MODEL_FILE).is_file():
        raise UnrollkitError(f"{uri} has no model. Only a finished trial that trains has one.")
    return folder / MODEL_FILE


def trial_folder(uri: str, out: Path, tracking_uri: str | None) -> Path:
    """The folder of the run's trial under `out`, or else one with the run's own files."""
    out = out.expanduser().resolve()
    fetched, trial = _download(uri, out, tracking_uri)
    own = out / "trials" / trial
    # A trial that was run again has a new MLflow run, so its folder is not this run's.
    models = [[f.read_bytes() for f in folder.glob(MODEL_FILE)] for folder in (own, fetched)]
    if (own / RESULT_FILE).is_file() and models[0] == models[1]:
        return own
    if not (fetched / RESULT_FILE).is_file():
        raise UnrollkitError(
            f"{uri} has no {RESULT_FILE}. Give a finished trial's run, with its study's --out "
            "folder as --runs."
        )
    return fetched


def _download(uri: str, out: Path, tracking_uri: str | None) -> tuple[Path, str]:
    """The folder that now holds the run's model and result, and the id of its trial."""
    match = re.fullmatch(rf"runs:/+([0-9a-f]{{32}})(?:/(?:{re.escape(MODEL_FILE)})?)?", uri)
    if not match:
        raise UnrollkitError(
            f"{uri!r} names no MLflow run. Write runs:/ID, with an mlflow_run_id from results.csv."
        )
    if not tracking_uri and not (out / DATABASE).is_file():
        raise UnrollkitError(f"{out} has no {DATABASE}. Give the study's --out or --tracking-uri.")
    client, run_id = connect(out, tracking_uri), match[1]
    from mlflow.exceptions import MlflowException  # `connect` must configure MLflow first.

    target = out / "cache" / "models" / run_id
    try:
        trial = client.get_run(run_id).data.tags.get("trial_id", "")
        for name in {MODEL_FILE, RESULT_FILE} & {f.path for f in client.list_artifacts(run_id)}:
            target.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=target) as folder:
                Path(client.download_artifacts(run_id, name, folder)).replace(target / name)
    except (MlflowException, OSError) as error:
        raise UnrollkitError(f"Cannot fetch the model of {uri}: {error}") from error
    return target, trial if trial.isalnum() else ""
