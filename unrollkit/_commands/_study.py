"""`unrollkit study`."""

from typing import Any

from unrollkit._commands._shared import settings_from
from unrollkit.study._picture_studies import PICTURE_STUDIES, run_picture_study
from unrollkit.study._request import StudyRequest
from unrollkit.study._run import run_study


def run(**flags: Any) -> int:
    request = StudyRequest(**flags)
    if request.study not in PICTURE_STUDIES:
        return run_study(request)
    settings = settings_from(request.preset, request.data, request.overrides)
    return run_picture_study(request, settings)
