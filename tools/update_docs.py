"""Write the manual's tables and plots from results/, and its settings from the code.

    python tools/update_docs.py

A page asks for a table with `<!-- KIND ARGUMENTS -->` and `<!-- end -->`; `KINDS` has the kinds.
"""

import re
import shlex
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path

import settings_page
import store_results

from unrollkit.cli.parser import _parser
from unrollkit.io.text import load_yaml
from unrollkit.study.plan import plan_study
from unrollkit.study.report import render, sentences, table
from unrollkit.study.report.figure import figure_style
from unrollkit.study.report.names import each
from unrollkit.study.report.page import main_plot
from unrollkit.study.report.results import Results
from unrollkit.study.report.saved import EXTERNAL, MEMORY, STEP_TIME, TRAINING
from unrollkit.study.request import StudyRequest

ROOT = Path(__file__).parents[1]
RESULTS, IMAGES = ROOT / "results", ROOT / "docs/images"
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_BLOCK = re.compile(r"^<!-- (?!end)(.+?) -->\n.*?^<!-- end -->", re.S | re.M)


@cache
def _study(name: str) -> Results:
    return store_results.read(RESULTS / f"{name}.csv")


def _markdown(headings: list[str], rows: list[table.Line]) -> str:
    return render.markdown(table.Table("", headings, rows, [])).strip()


def _trial_ids(results: Results) -> set[str]:
    """The trials that the stored command gives today."""
    command = list(results.study["command"][1:])
    if "--external" in command:
        del command[(at := command.index("--external")) : at + 2]
    flags = vars(_parser().parse_args([*command, "--dry-run", "--out", str(ROOT / "no runs")]))
    del flags["command"]
    return set(plan_study(StudyRequest(**flags))[0].trials)


def source(results: Results) -> str:
    """The command behind a study's figures, and any warning. Its file has the commits."""
    trials, tested = results.trials, len(results.study["split"]["test"])
    text = f"`{shlex.join(results.study['command'])}`, on {tested} test volumes."
    external = len(results.volumes(EXTERNAL))
    count = f" ({external} volumes)" if external > 1 else ""
    text += "".join(f" External: {name}{count}." for name in trials.external_set.unique() if name)
    warnings = [note.partition(" --rerun")[0] for note in sentences.mixed_versions(results)]
    if "--data" not in results.study["command"] and _trial_ids(results) != set(trials.trial_id):
        warnings.append("The command runs other settings today.")
    return " ".join([text, *(f"**{warning}**" for warning in warnings)])


def study_table(name: str, *extras: str) -> str:
    """A line for each row. `extras` may hold the columns `training` and `scan`, and `models` to
    leave out the baselines."""
    results = _study(name)
    rows = results.rows[results.rows.trains | ("models" not in extras)]
    shown = {"PSNR": table.column("psnr"), "SSIM": table.column("ssim", "{:.3f}".format)}
    shown |= {"External PSNR": table.column(EXTERNAL)} if rows[EXTERNAL].notna().any() else {}
    costs = {"Memory": MEMORY, "Step": STEP_TIME}
    costs |= {"Training": TRAINING} if "training" in extras else {}
    costs |= {"One scan": "reconstruct_seconds"} if "scan" in extras else {}
    for heading, key in costs.items():
        shown |= table.cost_column(rows, heading, key)
    lines = [
        table.Line([table.row_name(row), *(text(row) for text in shown.values())], bold=row.chosen)
        for row in each(rows)
    ]
    return f"{_markdown(['Method', *shown], lines)}\n\n{source(results)}"


def effects_table(name: str) -> str:
    (found,) = table.effects_table(results := _study(name))
    return f"{_markdown(found.headings, found.lines)}\n\n{source(results)}"


def findings_table(name: str) -> str:
    """The paper's findings, in a stored run of `studies/reproduce.py`."""
    (found,) = table.findings_table(results := _study(name))
    if results.rows[TRAINING].isna().all():
        for cells in (found.headings, *(line.texts for line in found.lines)):
            del cells[-2]  # The time.
    return f"{_markdown(found.headings, found.lines)}\n\n{source(results)}"


def benchmark(name: str, number: str = "1") -> str:
    """One of the tables that a benchmark printed."""
    printed = (RESULTS / "benchmarks" / f"{name}.txt").read_text()
    return re.findall(r"(?:^\|.*\n)+", printed, re.M)[int(number) - 1].strip()


def recovery() -> str:
    """The kills of `benchmarks/kills.py`, counted by what was killed and how it ended."""
    printed = re.findall(r"^\| (\w.*) \|$", (RESULTS / "benchmarks/kills.txt").read_text(), re.M)
    heading = printed[0].split(" | ")
    lines = [line.split(" | ") for line in printed if line != printed[0]]
    counts = Counter((killed, *outcome) for killed, _, *outcome in lines)
    rows = [table.Line([*outcome, str(count)]) for outcome, count in sorted(counts.items())]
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
    "effects": effects_table,
    "findings": findings_table,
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


def draw() -> None:
    """The plots that a page shows."""
    pages = "".join(page.read_text() for page in PAGES)
    with figure_style():
        for name in (path.stem for path in RESULTS.glob("*.csv")):
            if f"images/{name}.png" in pages:
                main_plot(_study(name)).savefig(IMAGES / f"{name}.png", dpi=130)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(filled(path.read_text()))
    draw()
