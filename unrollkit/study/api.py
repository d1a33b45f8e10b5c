"""`uk.run_study`: a study from Python."""

from __future__ import annotations

import inspect
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.settings.code import name_of, refuse_on_import
from unrollkit.settings.run import CODE, flatten
from unrollkit.study.request import StudyRequest

if TYPE_CHECKING:
    import pandas as pd


def _plain(value: Any, key: str = "") -> Any:
    """What a YAML file would hold, with paths that mean the same from any folder."""
    if isinstance(value, Mapping):
        return {name: _plain(item, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple | range) or bool(getattr(value, "ndim", False)):
        return [_plain(item, key) for item in value]
    if inspect.isfunction(value) or inspect.isclass(value):
        return name_of(value)
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        file, _, attribute = text.rpartition(":")
        if key.endswith((*(f".{name}" for name in CODE), ".references")) and Path(file).is_file():
            return f"{Path(file).resolve()}:{attribute}"
        return str(Path(text).expanduser().resolve()) if key.endswith(".data.path") else str(text)
    value = value.item() if hasattr(value, "item") else value
    if value is None or isinstance(value, int | float):
        return value
    raise UnrollkitError(
        f"{key[1:]} cannot be {value!r}: give a number, text, a list or a function."
    )


def run_study(
    study: str | os.PathLike[str] | Mapping[str, Any],
    *,
    preset: str | None = None,
    data: str | os.PathLike[str] | None = None,
    external: str | os.PathLike[str] | None = None,
    set: Mapping[str, Any] | None = None,
    seeds: int | None = None,
    out: str | os.PathLike[str] = "runs",
    rerun: bool = False,
    mix_versions: bool = False,
    trials: int | None = None,
    budget: str | None = None,
    early_stopping: bool = False,
    address: str | None = None,
    gpu_wait: float | None = None,
    tracking_uri: str | None = None,
) -> pd.DataFrame:
    """Run what is left of a study under Ray, log it to MLflow, and write its report.

    The keywords are the flags of `unrollkit study`. Bad input and a failed trial raise
    `UnrollkitError`, and Ctrl-C raises `KeyboardInterrupt` once the trials are saved.

    Args:
        study: a shipped study's name, a search space's YAML file, or the same as a dict.
        external: a folder of further volumes or scans, on which each trial is scored too.
        set: settings for every trial; a list makes an axis.

    Returns:
        One row per trial, with the columns of `results.csv`: PSNR in dB, memory in bytes.

    Examples:
        ```python
        table = uk.run_study("patch_size", preset="smoke-cbct", set={"steps": 50}, seeds=3)
        print(table.groupby(["method", "equal", "patch"])["psnr"].mean())
        ```
    """
    from unrollkit.study.report.csv import results_frame
    from unrollkit.study.run import execute, failures

    refuse_on_import("run_study")
    space = _plain(study) if isinstance(study, Mapping) else None
    overrides = flatten(_plain(set or {}))
    request = StudyRequest(
        study="study" if isinstance(study, Mapping) else os.fspath(study),
        space=space,
        preset=preset,
        data=None if data is None else os.fspath(data),
        external=None if external is None else os.fspath(external),
        overrides=[f"{key}={json.dumps(v, ensure_ascii=False)}" for key, v in overrides.items()],
        seeds=seeds,
        out=os.fspath(out),
        rerun=rerun,
        mix_versions=mix_versions,
        trials=trials,
        budget=budget,
        early_stopping=early_stopping,
        address=address,
        gpu_wait=gpu_wait,
        tracking_uri=tracking_uri,
    )
    done, status = execute(request)
    if status > 1:
        stopped = KeyboardInterrupt if status == 130 else Interrupted
        raise stopped("The study was stopped and saved. The same call resumes it.")
    if status:
        reasons = " ".join(failures(done))
        raise UnrollkitError(
            f"The study did not finish; what there is lies in {done.folder}. {reasons}"
        )
    return results_frame(done.folder)
