"""`unrollkit study`."""

from importlib import import_module
from pathlib import Path
from typing import Any

from unrollkit._commands._shared import settings_from
from unrollkit.errors import UnrollkitError
from unrollkit.study._request import StudyRequest
from unrollkit.study._run import run_study

#: Studies that train nothing, and so run in this process.
_PICTURES = ("scaling", "approximation")
_FOR_TRIALS = ("seeds", "address", "tracking_uri", "trials", "budget", "early_stopping")


def run(**flags: Any) -> int:
    request = StudyRequest(**flags)
    if request.study not in _PICTURES:
        return run_study(request)
    for name in _FOR_TRIALS:
        if flags[name]:
            flag = name.replace("_", "-")
            raise UnrollkitError(f"{request.study} runs no trials, so --{flag} does not apply.")
    settings = settings_from(request.preset, request.data, request.overrides)
    if request.dry_run:
        print(f"{request.study} runs no trials.")
        return 0
    out = Path(request.out).expanduser().resolve()
    folder = out / "-".join(filter(None, (request.study, request.preset)))
    for path in import_module(f"unrollkit.study._{request.study}_study").draw(
        settings, out, folder
    ):
        print(f"Wrote {path}")
    return 0
