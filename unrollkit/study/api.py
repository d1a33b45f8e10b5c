"""`uk.run_study`: a study from Python."""

from __future__ import annotations

import inspect
import json
import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from unrollkit.errors import Interrupted, UnrollkitError
from unrollkit.settings.code import name_of, refuse_on_import
from unrollkit.settings.run import flatten
from unrollkit.study.request import StudyRequest

if TYPE_CHECKING:
    import pandas as pd


def _plain(value: Any) -> Any:
    """What a YAML file would hold in place of a value that JSON does not know."""
    if inspect.isfunction(value) or inspect.isclass(value):
        return name_of(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping | range):
        return dict(value) if isinstance(value, Mapping) else list(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise UnrollkitError(f"A setting cannot be {value!r}: give a number, text, list or function.")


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
    as_text = partial(json.dumps, default=_plain, ensure_ascii=False)
    request = StudyRequest(
        study="study" if isinstance(study, Mapping) else os.fspath(study),
        space=json.loads(as_text(study)) if isinstance(study, Mapping) else None,
        preset=preset,
        data=None if data is None else os.fspath(data),
        external=None if external is None else os.fspath(external),
        overrides=[f"{key}={as_text(value)}" for key, value in flatten(set or {}).items()],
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
