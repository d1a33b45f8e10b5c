"""`unrollkit report`."""

from pathlib import Path

from rich.console import Console

from unrollkit.errors import UnrollkitError
from unrollkit.settings.resolve import unknown
from unrollkit.study.report.build import build_report, print_table
from unrollkit.study.report.saved import STUDY_FILE


def _folders(study: str | None, out: Path) -> list[Path]:
    if study is not None and (Path(study) / STUDY_FILE).is_file():
        return [Path(study).resolve()]
    if study is not None and any(Path(study).glob(f"*/{STUDY_FILE}")):
        return _folders(None, Path(study).resolve())
    found = {path.parent.name: path.parent for path in sorted(out.glob(f"*/{STUDY_FILE}"))}
    if not found:
        raise UnrollkitError(f"{out} holds no study. Run one first, or give its --out.")
    if study is not None and study not in found:
        raise unknown("study", study, found)
    return [found[study]] if study else list(found.values())


def run(study: str | None, out: str) -> int:
    for folder in _folders(study, Path(out).expanduser().resolve()):
        written = build_report(folder, again=True)
        print_table(folder, Console())
        print(*(f"Wrote {path}" for path in written), sep="\n")
    return 0
