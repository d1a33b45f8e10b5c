"""Variables that Ray and MLflow read when they are imported. Set them first."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

_TIMEOUT = "MLFLOW_HTTP_REQUEST_TIMEOUT"
_UPLOAD_SECONDS_PER_MIB = 2
_MLFLOW = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
}
# A server that is down should cost seconds. What it missed is sent later.
_MLFLOW_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    _TIMEOUT: "30",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_RAY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_AIR_NEW_OUTPUT": "0",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    # So many workers may wait for a place, and so be seen by an autoscaler.
    "TUNE_MAX_PENDING_TRIALS_PG": "32",
    # Trials keep their own state, so Tune's snapshots would never be read.
    "TUNE_GLOBAL_CHECKPOINT_S": "86400",
}

#: A logger with this filter passes on nothing.
_SILENCE = logging.Filter("no logger")


def configure_mlflow() -> None:
    # It prints a traceback for each error that it then raises. MLflow's import resets levels.
    logging.getLogger("mlflow.store.db.utils").addFilter(_SILENCE)
    os.environ.update(_MLFLOW)
    for name, value in _MLFLOW_DEFAULTS.items():
        os.environ.setdefault(name, value)


@contextmanager
def time_to_upload(size: int) -> Iterator[None]:
    """Lengthen MLflow's one timeout, as a server answers only once it has stored `size` bytes."""
    usual = os.environ[_TIMEOUT]
    os.environ[_TIMEOUT] = str(int(usual) + _UPLOAD_SECONDS_PER_MIB * size // 2**20)
    try:
        yield
    finally:
        os.environ[_TIMEOUT] = usual


def configure_ray(embedded: bool) -> None:
    os.environ.update(_RAY)
    if embedded:
        # Despite its name, this keeps Ray on the loopback interface on Linux too.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
