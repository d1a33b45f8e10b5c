"""Everything that a study reports, built from `study.json` and the trial folders alone."""

from collections.abc import Sequence
from pathlib import Path

from rich.console import Console

from unrollkit.files import atomic_path
from unrollkit.study.report.cells import Cell, make_cells
from unrollkit.study.report.csv import write_results
from unrollkit.study.report.findings import caveats, headline, progress, remarks
from unrollkit.study.report.front import mark_front
from unrollkit.study.report.html import render_page
from unrollkit.study.report.pictures import draw_pictures
from unrollkit.study.report.published import published_tables
from unrollkit.study.report.render import (
    latex,
    markdown,
    markdown_text,
    print_rich,
    terminal_text,
)
from unrollkit.study.report.saved import Study, load_study
from unrollkit.study.report.table import Table, study_tables

_MOST_REMARKS = 8


def build_report(folder: Path) -> list[Path]:
    """Write a study's results, finished or not, and return the files."""
    study, cells = _load(folder)
    # The figures come before the pictures, which are likelier to fail.
    paths = [write_results(study, cells, folder)]
    tables = [*study_tables(study, cells), *published_tables(study, cells)]
    tex = "\n".join(latex(table, study.name) for table in _main_tables(study, cells))
    paths.append(_write(folder / "table.tex", "% Needs booktabs and graphicx.\n" + tex))
    paths.append(_write(folder / "table.md", _markdown(study, cells)))
    plots, slices, pictures = draw_pictures(study, cells, folder)
    page = _write(folder / "report.html", render_page(study, cells, tables, plots, slices))
    return [paths[0], page, *pictures, *paths[1:]]


def print_table(folder: Path, console: Console) -> None:
    """Print a study's table, with what is needed to read it."""
    study, cells = _load(folder)
    console.print(terminal_text(f"{study.title}: {progress(study)}", console, "bold"))
    print_rich(study_tables(study, cells)[0], console)
    for line in headline(study, cells)[:3]:
        console.print(terminal_text(line, console))
    said = remarks(cells)
    if len(said) > _MOST_REMARKS:
        said[_MOST_REMARKS:] = [f"{len(said) - _MOST_REMARKS} more like these are in report.html."]
    for line in (*caveats(study, cells), *said):
        console.print(terminal_text(line, console, "yellow"))


def _load(folder: Path) -> tuple[Study, list[Cell]]:
    study = load_study(folder)
    cells = make_cells(study)
    mark_front(cells, study.budget_bytes)
    return study, cells


def _main_tables(study: Study, cells: Sequence[Cell]) -> list[Table]:
    return [study_tables(study, cells)[0], *published_tables(study, cells)]


def _markdown(study: Study, cells: Sequence[Cell]) -> str:
    parts = [markdown(table) for table in _main_tables(study, cells)]
    if lines := [*caveats(study, cells), *remarks(cells)]:
        parts.append("".join(f"- {markdown_text(line)}\n" for line in lines))
    return "\n".join(parts)


def _write(path: Path, text: str) -> Path:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return path
