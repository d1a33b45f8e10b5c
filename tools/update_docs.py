"""Write the manual's tables and plots from results/, and its settings from the code.

    python tools/update_docs.py

A page asks for a table with `<!-- KIND ARGUMENTS -->` and `<!-- end -->`; `KINDS` has the kinds.
"""

import json
import re
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import settings_page
from matplotlib.figure import Figure

from unrollkit.settings.text import load_yaml
from unrollkit.study.report import render, table
from unrollkit.study.report.build import _PLOTS, _load
from unrollkit.study.report.cells import Cell, picks
from unrollkit.study.report.figure import figure_style
from unrollkit.study.report.findings import neighbours
from unrollkit.study.report.saved import MEMORY, STEP_TIME, Study
from unrollkit.study.report.verdict import compare
from unrollkit.study.report.words import bytes_text, signed, three_digits

ROOT = Path(__file__).parents[1]
RESULTS, IMAGES = ROOT / "results", ROOT / "docs/images"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_BLOCK = re.compile(r"^<!-- (?!end)(.+?) -->\n.*?^<!-- end -->", re.S | re.M)


@cache
def _study(name: str) -> tuple[Study, list[Cell]]:
    return _load(RESULTS / name)


def _markdown(headings: list[str], rows: list[table.Row]) -> str:
    return render.markdown(table.Table("", headings, rows, [])).strip()


def study_table(name: str, *extras: str) -> str:
    """A row for each cell. `extras` may hold the columns `seeds`, `gain`, `training` and `scan`,
    and `models` to leave out the references."""
    study, cells = _study(name)
    cells = [cell for cell in cells if cell.trained or "models" not in extras]
    file = RESULTS / name / "real.json"
    real = json.loads(file.read_text()) if file.is_file() else {}
    gains = {a: table.step_text(compare(a, b)) for a, b in neighbours(study, cells)}

    def on_real(cell: Cell) -> str:
        scores = [real[trial.trial_id] for trial in cell.done]
        return f"{np.mean(scores):.2f}" + (f" ± {np.std(scores, ddof=1):.2f}" if scores[1:] else "")

    def seeds(cell: Cell) -> str:
        return " ".join(f"{t.figures['psnr']:.2f}" for t in cell.done) if cell.seeded else "–"

    timed = any(cell.has(STEP_TIME) for cell in cells)
    columns: list[tuple[object, str, Callable[[Cell], str]]] = [
        (True, "PSNR", table.figure("psnr", None)),
        ("gain" in extras, "Gain", lambda cell: gains.get(cell, "–")),
        ("seeds" in extras, "Each seed", seeds),
        (True, "SSIM", table.figure("ssim", "{:.3f}".format)),
        (real, "Real volume", on_real),
        ("gain" not in extras or timed, "Memory", table.figure(MEMORY, bytes_text)),
        (timed, "s/step", table.figure(STEP_TIME, three_digits)),
        ("training" in extras, "Training, s", table.figure("train_seconds", "{:.0f}".format)),
        ("scan" in extras, "s/scan", table.figure("reconstruct_seconds", three_digits)),
    ]
    shown = {heading: text for wanted, heading, text in columns if wanted}
    rows = [table.Row([c.name, *(text(c) for text in shown.values())], bold=c.wins) for c in cells]
    return _markdown(["Method", *shown], rows)


def verdicts(name: str, *pairs: str) -> str:
    """The differences of the rows that `pairs` number as 3-2, counting from 1."""
    _, cells = _study(name)
    rows = []
    for pair in pairs:
        cell, other = (cells[int(number) - 1] for number in pair.split("-"))
        d = compare(cell, other)
        texts = [f"{cell.name} against {other.name}", signed(d.gain), d.interval(d.seed_margin)]
        rows.append(table.Row([*texts, d.verdict]))
    return _markdown(["Comparison", "Gain, dB", "95% over seeds", "Verdict"], rows)


def _best(name: str) -> dict[str, Cell]:
    return {cell.method: cell for cell in picks(_study(name)[1], lambda cell: cell.method)}


def headlines() -> str:
    demos = {
        "Cone-beam CT": "patch_size",
        "Cartesian MRI": "patch_size-demo-mri",
        "3D radial MRI": "ablation-demo-radial",
    }
    rows = []
    for label, name in demos.items():
        model, tv = (_best(name)[method] for method in ("unrolled", "tv"))
        rows.append(table.Row([label, tv.text("psnr"), model.text("psnr"), str(len(model.done))]))
    return _markdown(["Demo, on phantoms", "Tuned TV, dB", "Unrolled, dB", "Seeds"], rows)


def benchmark(name: str, *numbers: str) -> str:
    """A table that a benchmark printed: its first, or the rows of those that are numbered."""
    printed = (RESULTS / "benchmarks" / f"{name}.txt").read_text()
    tables = [found.splitlines() for found in re.findall(r"(?:^\|.*\n)+", printed, re.M)]
    first, *others = (tables[int(number) - 1] for number in numbers or ["1"])
    return "\n".join(first + [row for other in others for row in other[2:]])


def recovery() -> str:
    """The kills of `benchmarks/kills.py`, counted by what was killed and how it ended."""
    heading, _, *lines = (line.strip("| ").split(" | ") for line in benchmark("kills").splitlines())
    counts = Counter((killed, *outcome) for killed, _, *outcome in lines)
    rows = [table.Row([*outcome, str(count)]) for outcome, count in sorted(counts.items())]
    return _markdown([heading[0], *heading[2:], "Kills"], rows)


def studies() -> str:
    spaces = (load_yaml(path) for path in sorted(ROOT.glob("search_spaces/*.yaml")))
    rows = [f"| `{space['name']}` | {space['description']} |" for space in spaces]
    return "\n".join(["| Study | Measures |", "|---|---|", *rows])


def listing(file: str) -> str:
    language = "python" if file.endswith(".py") else "yaml"
    return f"```{language}\n{(ROOT / file).read_text()}```"


KINDS: dict[str, Callable[..., str]] = {
    "study": study_table,
    "verdicts": verdicts,
    "headlines": headlines,
    "benchmark": benchmark,
    "recovery": recovery,
    "studies": studies,
    "listing": listing,
    "settings": settings_page.settings,
    "presets": settings_page.presets,
}


def filled(text: str) -> str:
    def block(match: re.Match[str]) -> str:
        kind, *arguments = match[1].split()
        return f"<!-- {match[1]} -->\n\n{KINDS[kind](*arguments)}\n\n<!-- end -->"

    return _BLOCK.sub(block, text)


def side_by_side() -> Figure:
    """The first test volume's centre slice, from the first seed of the model that is chosen."""
    best, figure = _best("patch_size"), Figure(figsize=(11, 3), layout="constrained")
    titles = {"fdk": "FDK", "tv": "Tuned TV", "unrolled": "Unrolled network"}
    stored = {titles[key]: np.load(best[key].done[0].folder / "slices.npz") for key in titles}
    images = {title: slices["estimate_0"] for title, slices in stored.items()}
    images["Ground truth"], (low, high) = stored["FDK"]["reference_0"], stored["FDK"]["window"]
    for axes, (title, image) in zip(figure.subplots(1, 4), images.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
        axes.set_title(title, loc="center")
        axes.set_axis_off()
    return figure


def _drop_last_panel(figure: Figure) -> None:
    grid = figure.axes[-1].get_gridspec()
    assert grid is not None
    grid.set_width_ratios([*np.asarray(grid.get_width_ratios())[:-1], 1e-3])
    figure.axes[-1].remove()
    figure.set_layout_engine("constrained")


def draw() -> None:
    """The plots that a page shows."""
    pages = "".join(page.read_text() for page in PAGES)
    with figure_style():
        side_by_side().savefig(IMAGES / "slices.png", dpi=110)
        for name in (path.parent.name for path in RESULTS.glob("*/study.json")):
            if f"images/{name}.png" in pages:
                study, cells = _study(name)
                figure = _PLOTS[study.kind.plots[0]][0](study, cells, study.title)
                assert figure is not None
                if not any(cell.has(STEP_TIME) for cell in cells):
                    _drop_last_panel(figure)
                figure.savefig(IMAGES / f"{name}.png", dpi=130)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(filled(path.read_text()))
    draw()
