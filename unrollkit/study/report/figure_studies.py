"""Runs the studies that train nothing: in this process, with one MLflow run for their files."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

from unrollkit.errors import UnrollkitError
from unrollkit.settings.presets import DEFAULT_PRESET
from unrollkit.settings.run import Settings
from unrollkit.study.folder import claimed, folder_name, keep_report
from unrollkit.study.report.figure import figure_style
from unrollkit.study.report.words import command_text, cut
from unrollkit.study.request import StudyRequest
from unrollkit.study.tracking.store import connect, creation_lock, experiment, study_run

_FOR_TRIALS = ("seeds", "address", "trials", "budget", "early_stopping", "rerun")


def run_figure_study(request: StudyRequest, settings: Settings) -> int:
    for name in _FOR_TRIALS:
        if getattr(request, name):
            flag = name.replace("_", "-")
            raise UnrollkitError(f"{request.study} runs no trials, so --{flag} does not apply.")
    request.check_tracking_uri()
    if request.dry_run:
        print(f"{request.study} runs no trials.")
        return 0
    out, data = Path(request.out).expanduser().resolve(), settings.data.path
    folder = out / folder_name(request.study, request.preset, Path(data) if data else None)
    with claimed(folder):
        marker, asked = folder / ".settings", repr(settings.flat())
        if any(folder.glob("*.png")) and not (marker.is_file() and marker.read_text() == asked):
            print(f"This run replaces other pictures, which are kept in {keep_report(folder)}.")
        marker.write_text(asked)
        with figure_style():
            files = import_module(f"{__package__}.{request.study}").draw(settings, folder)
        print(*(f"Wrote {file}" for file in files), sep="\n")
        try:
            _log(replace(request, out=str(out), data=data if request.data else None), folder, files)
        except Exception as error:  # MLflow passes on the errors of HTTP, SQL and the disk.
            print(f"MLflow is incomplete: {cut(' '.join(str(error).split()), 300)}")
    return 0


def _log(request: StudyRequest, folder: Path, files: list[Path]) -> None:
    """The run mirrors the folder: another call replaces its files and its command."""
    out = folder.parent
    with creation_lock(out):
        client = connect(out, request.tracking_uri)
        run_id = study_run(client, experiment(client, out), folder.name)
    client.set_tag(run_id, "study", request.study)
    client.set_tag(run_id, "preset", request.preset or DEFAULT_PRESET)
    client.set_tag(run_id, "command", command_text(request.command()))
    for file in files:
        client.log_artifact(run_id, str(file))
    client.set_terminated(run_id)
