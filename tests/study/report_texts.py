"""What a report says, read back for its tests."""

import csv
import io
import re
from pathlib import Path

from rich.console import Console

from unrollkit.study.report.build import markdown, print_table
from unrollkit.study.report.csv import trial_table, write_csv
from unrollkit.study.report.results import load_results
from unrollkit.study.report.sentences import answers


def written(folder: Path, table=trial_table) -> Path:
    return write_csv(folder / "written.csv", table(load_results(folder)))


def results(folder: Path, table=trial_table) -> list[dict[str, str]]:
    with written(folder, table).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def markdown_table(folder: Path) -> str:
    return markdown(load_results(folder))


def opening(folder: Path) -> list[str]:
    return [line for lead, lines in answers(load_results(folder)) for line in (lead, *lines)]


def bold(folder: Path) -> list[str]:
    return [
        name.removesuffix(" ★")
        for name in re.findall(r"^\| \*\*(.*?)\*\*", markdown_table(folder), re.M)
    ]


def table_rows(folder: Path) -> dict[str, list[str]]:
    lines = [line for line in markdown_table(folder).splitlines() if line.startswith("| ")]
    rows = [line[2:-2].replace("**", "").split(" | ") for line in lines]
    return {name.removesuffix(" ★"): figures for name, *figures in rows}


def printed(folder: Path, width: int, encoding: str = "utf-8") -> str:
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    print_table(folder, Console(file=stream, width=width, color_system=None))
    stream.seek(0)
    return stream.read()
