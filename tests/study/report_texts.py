"""What a report says, read back for its tests."""

import csv
import io
import re
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
from rich.console import Console

from unrollkit.study.report.build import markdown, print_table
from unrollkit.study.report.csv import trial_table, write_csv
from unrollkit.study.report.results import load_results
from unrollkit.study.report.sentences import answers
from unrollkit.study.report.table import published_table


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


def published(preset: str, kind: str) -> pd.Series:
    """Each row's mean PSNR in one of the paper's tables."""
    (table,) = published_table(SimpleNamespace(study={"preset": preset}, kind=kind))
    assert {len(line.texts) for line in table.lines} == {len(table.headings)}
    texts = pd.DataFrame([line.texts for line in table.lines], columns=table.headings)
    scores = texts.set_index(table.headings[0]).filter(like="PSNR")
    return scores.apply(pd.to_numeric, errors="coerce").mean(axis=1)


def printed(folder: Path, width: int, encoding: str = "utf-8") -> str:
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    print_table(folder, Console(file=stream, width=width, color_system=None))
    stream.seek(0)
    return stream.read()
