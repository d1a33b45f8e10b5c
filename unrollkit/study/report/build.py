"""Everything that a study reports, built from `study.json` and the trial folders alone."""

import base64
import io
import shlex
from collections import Counter
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined
from rich.console import Console

from unrollkit.files import atomic_path
from unrollkit.study.report import render, slices
from unrollkit.study.report.cells import Cell, grouped, make_cells
from unrollkit.study.report.csv import write_results, write_scores
from unrollkit.study.report.curves import draw_axis, draw_tradeoff
from unrollkit.study.report.figure import figure_style, save_figure
from unrollkit.study.report.findings import caveats, headlines, progress, remarks
from unrollkit.study.report.names import name_cells
from unrollkit.study.report.published import published_tables
from unrollkit.study.report.rows import draw_rows
from unrollkit.study.report.saved import MEMORY, Study, load_study
from unrollkit.study.report.table import differences_table, study_tables
from unrollkit.study.report.words import bytes_text, status_name, value_text

_MOST_REMARKS, _MOST_HEADLINES = 8, 6
#: The plots that a kind of study can name: how each is drawn, its heading and its caption.
_PLOTS = {
    "tradeoff": (
        draw_tradeoff,
        "Quality and speed against memory",
        "Each point is a trained model at its peak memory in training: circles are 3D networks and "
        "squares 2D ones. Grey lines are reference methods; those far below are named at the foot.",
    ),
    "search": (
        draw_tradeoff,
        "Validation PSNR against memory",
        "Each point is a model trained to the end. Trials that were stopped early are not drawn "
        "and are never on the front.",
    ),
    "axis": (draw_axis, "Quality and cost along the swept setting", "Grey lines are references."),
    "rows": (draw_rows, "Quality and cost", "Bars are measured; a tick is the memory forecast."),
}

#: A heading, a caption and a PNG.
_Picture = tuple[str, str, bytes]


def build_report(folder: Path) -> list[Path]:
    """Write a study's results, finished or not, and return the files."""
    study, cells = _load(folder)
    # The numbers come before the pictures, which are likelier to fail.
    results, scores = write_results(study, cells, folder), write_scores(study, folder)
    main = [study_tables(study, cells)[0], *published_tables(study, cells)]
    tex = "% Needs booktabs and graphicx.\n" + "\n".join(render.latex(t, study.name) for t in main)
    tables = _write(folder / "table.tex", tex), _write(folder / "table.md", _markdown(study, cells))
    pictures, drawn = _draw(study, cells, folder)
    page = _write(folder / "report.html", _page(study, cells, pictures))
    return [results, page, *drawn, scores, *tables]


def print_table(folder: Path, console: Console) -> None:
    """Print what won and the study's table, with what is needed to read them."""
    study, cells = _load(folder)

    def say(lines: Sequence[str], style: str = "", most: int | None = None) -> None:
        for line in lines[:most]:
            console.print(render.terminal_text(line, console, style))
        if most and lines[most:]:
            say([f"{len(lines) - most} more like these are in report.html."], style)

    say([f"{study.title}: {progress(study)}"], "bold")
    found = headlines(study, cells)
    for winner, *rivals in found[:_MOST_HEADLINES]:
        say([winner], "bold")
        say([f"- {line}" for line in rivals])
    say(["The other problems are in report.html."] * (len(found) > _MOST_HEADLINES) + [""])
    render.print_rich(study_tables(study, cells)[0], console)
    say(caveats(study, cells), "yellow")
    say(remarks(cells), "yellow", _MOST_REMARKS)


def _load(folder: Path) -> tuple[Study, list[Cell]]:
    study = load_study(folder)
    cells = make_cells(study)
    name_cells(study, cells)
    return study, cells


def _markdown(study: Study, cells: Sequence[Cell]) -> str:
    parts = [
        *map(render.markdown, [study_tables(study, cells)[0], *published_tables(study, cells)])
    ]
    if lines := [*caveats(study, cells), *remarks(cells)]:
        parts.append("".join(f"- {render.markdown_text(line)}\n" for line in lines))
    return "\n".join(parts)


def _draw(study: Study, cells: Sequence[Cell], folder: Path) -> tuple[list[_Picture], list[Path]]:
    """The pictures of the page, and the files written for the first plot and the slices."""
    name, plots = folder.resolve().name, study.kind.plots
    if not any(cell.trained and cell.has(MEMORY) for cell in cells):
        plots = ("rows",) if cells else ()  # there is no curve yet, but each cell has its row
    bars = " Error bars: one standard deviation over seeds." * any(c.done[1:] for c in cells)
    pictures: list[_Picture] = []
    paths: list[Path] = []
    with figure_style():
        for draw, heading, caption in map(_PLOTS.__getitem__, plots):
            figure = draw(study, cells, study.title) or draw_rows(study, cells, study.title)
            png = io.BytesIO()
            if paths:
                figure.savefig(png, format="png")
            paths = paths or save_figure(figure, folder, name)
            pictures.append((heading, caption + bars, png.getvalue() or paths[0].read_bytes()))
        if panels := slices.draw_slices(cells, study.title):
            paths += save_figure(panels, folder, f"{name}_slices")
            pictures.append(("Slices and error maps", slices.CAPTION, paths[-2].read_bytes()))
        else:  # an earlier run's slices would pass for this one's
            for suffix in ("png", "pdf"):
                (folder / f"{name}_slices.{suffix}").unlink(missing_ok=True)
    return pictures, paths


def _page(study: Study, cells: Sequence[Cell], pictures: list[_Picture]) -> str:
    """`report.html`, which needs no other file, no script and no network."""
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        bytes=bytes_text,
        status=status_name,
        tally=Counter,
        base64=lambda png: base64.b64encode(png).decode(),
        by_memory=lambda cells: sorted(
            cells, key=lambda c: (c.problem_name, c.memory_kind, c.mean(MEMORY))
        ),
    )
    source = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    main, *others = study_tables(study, cells)
    values = sorted({(k, value_text(v)) for cell in cells for k, v in cell.settings.items()})
    return environment.from_string(source).render(
        study=study,
        cells=cells,
        progress=progress(study),
        headlines=headlines(study, cells),
        caveats=caveats(study, cells),
        remarks=remarks(cells),
        pictures=pictures,
        tables=[main, *differences_table(study, cells), *others, *published_tables(study, cells)],
        shared=dict(one for one, *rest in grouped(values, lambda v: v[0]).values() if not rest),
        command=shlex.join(study.command),
    )


def _write(path: Path, text: str) -> Path:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return path


def chosen_trial_ids(folder: Path) -> set[str]:
    """The trials of the settings that validation chooses."""
    return {trial.trial_id for cell in _load(folder)[1] if cell.wins for trial in cell.done}
