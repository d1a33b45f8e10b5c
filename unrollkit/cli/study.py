"""`unrollkit study`."""

from typing import Any

from unrollkit.cli.shared import settings_from
from unrollkit.study.request import StudyRequest
from unrollkit.study.run import execute
from unrollkit.study.space import PICTURE_STUDIES


def run(**flags: Any) -> int:
    request = StudyRequest(**flags)
    if request.study not in PICTURE_STUDIES:
        return execute(request)[1]
    from unrollkit.study.report.figure_studies import run_figure_study  # It loads matplotlib.

    settings = settings_from(request.preset, request.data, request.overrides)
    return run_figure_study(request, settings)
